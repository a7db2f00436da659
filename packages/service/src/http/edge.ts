import { randomUUID } from 'node:crypto';
import { STATUS_CODES } from 'node:http';
import { GuardError } from '@keyturn/guard';
import cors from '@koa/cors';
import type Koa from 'koa';
import type { Logger } from '../logger.js';
import type { ServiceSettings } from '../settings/fields.js';
import { HttpError, toHttpError } from './errors.js';

export interface EdgeOptions {
  settings: ServiceSettings;
  logger: Logger;
  /** Whether this request's origin may read the answer, though `corsOrigins` does not list it. */
  allowsOrigin?: (ctx: Koa.Context) => boolean;
  answer(ctx: Koa.Context, failure: HttpError): void;
  observe(route: string, status: number, seconds: number): void;
}

/** What a router left without a body: no such route, or not with this method. */
function unanswered(ctx: Koa.Context): HttpError {
  const status = ctx.status === 501 ? 405 : ctx.status;
  const text = STATUS_CODES[status] ?? 'Error';
  return new HttpError(status, text.toLowerCase().replaceAll(' ', '_'), text);
}

/** Probes and guards ask for these all day. */
const POLLED = new Set(['/health', '/actuator/health', '/ready', '/metrics', '/oauth/revocations']);

function levelOf(route: string, status: number): 'debug' | 'info' | 'warn' | 'error' {
  if (status >= 500) return status === 500 ? 'error' : 'warn';
  return status === 200 && POLLED.has(route) ? 'debug' : 'info';
}

function corsFor(origins: readonly string[], allowsOrigin: EdgeOptions['allowsOrigin']): Koa.Middleware {
  const allowed = new Set(origins);
  // With no `allowHeaders`, a preflight is allowed every header that it asks for, such as DPoP.
  return cors({
    origin: (ctx) => (allowed.has(ctx.get('origin')) || allowsOrigin?.(ctx) ? ctx.get('origin') : ''),
    exposeHeaders: ['WWW-Authenticate', 'Retry-After', 'X-Request-Id'],
    maxAge: 600,
    keepHeadersOnError: false,
  });
}

/** The outermost middleware: request id, security headers, CORS, the one error handler, the log line. */
export function edge({ settings, logger, allowsOrigin, answer, observe }: EdgeOptions): Koa.Middleware {
  const withCors =
    settings.corsOrigins.length > 0 || allowsOrigin ? corsFor(settings.corsOrigins, allowsOrigin) : undefined;
  return async (ctx, next) => {
    const startMs = performance.now();
    const given = ctx.req.headers['x-request-id'];
    const requestId = typeof given === 'string' && /^[\w.-]{1,64}$/.test(given) ? given : randomUUID();
    ctx.state.requestId = requestId;
    ctx.res
      .setHeader('X-Request-Id', requestId)
      .setHeader('Cache-Control', 'no-store')
      .setHeader('X-Content-Type-Options', 'nosniff')
      .setHeader('X-Frame-Options', 'DENY')
      .setHeader('Referrer-Policy', 'no-referrer')
      .setHeader('Content-Security-Policy', "default-src 'none'; frame-ancestors 'none'");
    if (settings.tlsCert) ctx.res.setHeader('Strict-Transport-Security', 'max-age=31536000');
    let failure: HttpError | undefined;
    try {
      await (withCors ? withCors(ctx, next) : next());
      if (ctx.status >= 400 && ctx.body == null && ctx.respond !== false) failure = unanswered(ctx);
    } catch (error) {
      // A handler may refuse a token too, and does not know under which scheme it came.
      failure = toHttpError(error instanceof GuardError ? error.inAnswerTo(ctx.req) : error);
    }
    if (failure && !ctx.headerSent) {
      ctx.respond = true;
      ctx.status = failure.status;
      ctx.set(failure.headers);
      answer(ctx, failure);
    }
    // The route's pattern, never the URL: paths and queries can hold tokens and passwords.
    const route: string = ctx.state.route ?? ctx._matchedRoute ?? 'unmatched';
    const { status, method } = ctx;
    const ms = performance.now() - startMs;
    observe(route, status, ms / 1000);
    // A page may have shown its failure by itself.
    const { code, cause }: Partial<HttpError> = failure ?? ctx.state.shownFailure ?? {};
    const clientId: string | undefined = ctx.state.clientId;
    const line = { requestId, method, route, clientId, status, ms: Math.round(ms), error: code, err: cause };
    logger[levelOf(route, status)](line, 'request');
  };
}
