// Protected resource metadata, RFC 9728.
import { DPOP_ALGORITHMS, permitAll } from '@keyturn/guard';
import type { Route } from '@keyturn/service/http/routes';
import type Koa from 'koa';
import { basePath, originReader } from './origin.js';
import type { Settings } from './settings.js';

const WELL_KNOWN = '/.well-known/oauth-protected-resource';

export function metadataRoutes(settings: Settings): Route[] {
  if (!settings.modes.includes('bearer')) return [];
  const originOf = originReader(settings);
  const handle: Route['handle'] = (ctx) => {
    const { protocol, host, path } = originOf(ctx.req);
    return {
      resource: `${protocol}://${host}${path}`,
      authorization_servers: [settings.issuer, ...settings.otherIssuers.map(({ issuer }) => issuer)],
      bearer_methods_supported: settings.queryToken ? ['header', 'query'] : ['header'],
      dpop_signing_alg_values_supported: DPOP_ALGORITHMS,
    };
  };
  // §3.1: the path of the resource goes after the well-known name.
  const literalPath = basePath(settings.publicUrl).replace(/[()[\]+!:*]/g, '\\$&');
  const paths = new Set([WELL_KNOWN, WELL_KNOWN + literalPath]);
  return [...paths].map((path) => ({ method: 'GET', path, rule: permitAll, handle }));
}

/** §5.1: adds the metadata's address to the Bearer and DPoP challenges of an answer. */
export function metadataPointer(settings: Settings): (ctx: Koa.Context) => void {
  const originOf = originReader(settings);
  return (ctx) => {
    const challenge = ctx.response.get('WWW-Authenticate');
    if (!settings.modes.includes('bearer') || !/^(Bearer|DPoP) /.test(challenge ?? '')) return;
    const { protocol, host, path, isVouchedFor } = originOf(ctx.req);
    // In forward auth, Host may be this server's inner address, which the proxy would show to the caller.
    if (ctx.state.isForwardAuth && !isVouchedFor) return;
    const url = `${protocol}://${host}${WELL_KNOWN}${path}`;
    const each = challenge.split(/, (?=DPoP algs="[^"]*"$)/);
    ctx.set('WWW-Authenticate', each.map((one) => `${one}, resource_metadata="${url}"`).join(', '));
  };
}
