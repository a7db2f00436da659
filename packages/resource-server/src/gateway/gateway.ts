import { type Authenticator, allOf, GuardError, type Principal, permitAll } from '@keyturn/guard';
import { allow } from '@keyturn/guard/koa';
import { addressReader } from '@keyturn/service/http/address';
import type { Route } from '@keyturn/service/http/routes';
import { Problem } from '@keyturn/service/problem';
import type Koa from 'koa';
import type { Settings } from '../settings.js';
import { dropUntrustedHeaders, identityHeaders } from './identity.js';
import { parsePath } from './path.js';
import { forwarder } from './proxy.js';
import { type PathRule, ruleFor } from './rules.js';

export interface Gateway {
  forwardAuth: Route;
  /** Takes every request that is not for one of this server's own routes. */
  proxy: Koa.Middleware | undefined;
}

/** One of nginx's and Traefik's two names for it. A proxy sets one, so a different other one is the caller's. */
function original(ctx: Koa.Context, part: 'uri' | 'method'): string {
  const [value, other] = new Set([ctx.get(`x-original-${part}`), ctx.get(`x-forwarded-${part}`)].filter(Boolean));
  if (!value || other)
    throw new Problem(403, 'access_denied', `The proxy must set either X-Original-${part} or X-Forwarded-${part}`);
  return value;
}

export function createGateway(settings: Settings, rules: readonly PathRule[], authenticator: Authenticator): Gateway {
  const addressOf = addressReader(settings.trustedProxies);

  async function decide(
    ctx: Koa.Context,
    method: string,
    target: string,
  ): Promise<{ principal: Principal | undefined; isPublic: boolean }> {
    const path = parsePath(target);
    // Several frameworks take the method from this parameter.
    const overrides = new URLSearchParams(target.slice(target.indexOf('?') + 1))
      .getAll('_method')
      .map((name) => name.toUpperCase());
    const { match, rule: plain } = ruleFor(rules, method, path);
    const rule = allOf(plain, ...overrides.map((other) => ruleFor(rules, other, path).rule));
    ctx.state.route = match;
    if (!rule.isPublic) {
      await allow(settings.modes.includes('none') ? 'isAuthenticated()' : rule)(ctx, async () => {});
      return { principal: ctx.state.principal, isPublic: false };
    }
    // A public route is still told who calls, when that is known. Basic credentials may be the upstream's own.
    if (/^basic /i.test(ctx.get('authorization'))) return { principal: undefined, isPublic: true };
    try {
      return { principal: await authenticator.authenticate(ctx.req), isPublic: false };
    } catch (error) {
      if (error instanceof GuardError) return { principal: undefined, isPublic: true };
      throw error;
    }
  }

  const forward = settings.upstream ? forwarder(settings.upstream, settings.upstreamTimeout) : undefined;
  return {
    forwardAuth: {
      method: 'ALL',
      path: '/forward-auth',
      rule: permitAll,
      status: 200,
      async handle(ctx) {
        const [method, target] = [original(ctx, 'method').toUpperCase(), original(ctx, 'uri')];
        ctx.req.url = `/forward-auth${/\?.*/.exec(target)?.[0] ?? ''}`;
        const { principal } = await decide(ctx, method, target).catch((error: unknown) => {
          // nginx turns any refusal but 401 and 403 into a 500.
          throw error instanceof Problem && error.status === 400 ? new Problem(403, error.code, error.message) : error;
        });
        ctx.set(identityHeaders(principal));
        return {};
      },
    },
    proxy:
      forward &&
      (async (ctx) => {
        const { principal, isPublic } = await decide(ctx, ctx.method, ctx.url);
        const forwarded = {
          'x-forwarded-for': addressOf(ctx.req),
          'x-forwarded-proto': ctx.protocol,
          'x-forwarded-host': ctx.get('host'),
        };
        const { headers } = ctx.req;
        const { authorization } = headers;
        dropUntrustedHeaders(headers);
        Object.assign(
          headers,
          forwarded,
          identityHeaders(principal),
          { 'x-request-id': ctx.state.requestId },
          isPublic && authorization && { authorization },
        );
        await forward(ctx, { isPublic });
      }),
  };
}
