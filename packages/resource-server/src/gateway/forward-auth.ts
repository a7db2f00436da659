import { permitAll } from '@keyturn/guard';
import { knownAddressReader, trustedPeerTest } from '@keyturn/service/http/address';
import { HttpError } from '@keyturn/service/http/errors';
import type { Route } from '@keyturn/service/http/routes';
import { Problem } from '@keyturn/service/problem';
import type Koa from 'koa';
import { askedAbout } from '../credentials/called-request.js';
import type { Settings } from '../settings.js';
import type { Decide, RequestLine } from './decision.js';
import { identityHeaders } from './identity.js';

const PATH = '/forward-auth';

/** nginx and Traefik each have a name for it. */
const named = (ctx: Koa.Context, part: 'uri' | 'method'): string[] =>
  [ctx.get(`x-original-${part}`), ctx.get(`x-forwarded-${part}`)].filter(Boolean);

/** A proxy sets one of the two headers, so a different other one is the caller's. */
function original(ctx: Koa.Context, part: 'uri' | 'method'): string {
  const [value, other] = new Set(named(ctx, part));
  if (!value || other)
    throw new HttpError(403, 'access_denied', `The proxy must set either X-Original-${part} or X-Forwarded-${part}`);
  return value;
}

/**
 * Most proxies describe the request in headers. Envoy repeats it, with its path after ours. Where both forms are
 * present, either may be the caller's doing, so both must pass.
 */
function requestsAskedAbout(ctx: Koa.Context): RequestLine[] {
  const inHeaders = (): RequestLine => ({
    method: original(ctx, 'method').toUpperCase(),
    target: original(ctx, 'uri'),
  });
  if (ctx.path === PATH) return [inHeaders()];
  const inPath = { method: ctx.method, target: ctx.url.slice(PATH.length) };
  if (named(ctx, 'uri').length === 0) return [inPath];
  // The address in a proxy's configuration may end in a slash. Envoy marks its own calls, and no caller can unmark one.
  const isFromEnvoy = Object.keys(ctx.headers).some((name) => name.startsWith('x-envoy-'));
  return ctx.path === `${PATH}/` && !isFromEnvoy ? [inHeaders()] : [inPath, inHeaders()];
}

/** Gives the gateway's decision to another proxy. */
export function forwardAuthRoutes(settings: Settings, decide: Decide): Route[] {
  const addressOf = knownAddressReader(settings.trustedProxies);
  const isTrusted = trustedPeerTest(settings.trustedProxies);
  const handle: Route['handle'] = async (ctx) => {
    ctx.state.isForwardAuth = true;
    const lines = requestsAskedAbout(ctx);
    askedAbout.set(ctx.req, lines);
    // A token in the query is in the query of the request that is asked about.
    ctx.req.url = `${PATH}${/\?.*/.exec(lines[0]?.target ?? '')?.[0] ?? ''}`;
    // The peer is a proxy. Its own address must not stand in for the caller's.
    const address = isTrusted(ctx.req) ? addressOf(ctx.req) : undefined;
    const { principal } = await decide(ctx, lines, address).catch((error: unknown) => {
      // nginx turns any refusal but 401 and 403 into a 500.
      throw error instanceof Problem && error.kind === 'invalid'
        ? new HttpError(403, error.code, error.message)
        : error;
    });
    // Always all of them: some proxies keep the caller's own header where this answer has none.
    for (const [name, value = ''] of identityHeaders(principal, settings.issuer)) ctx.set(name, value);
    return {};
  };
  return [PATH, `${PATH}/*path`].map((path) => ({ method: 'ALL', path, rule: permitAll, status: 200, handle }));
}
