import { permitAll } from '@keyturn/guard';
import type { Route } from '@keyturn/service/http/routes';
import { basePath, discoveryDocument, PATHS } from '../../oauth/discovery.js';
import { allGrants } from '../../oauth/grants/all.js';
import type { RouteServices } from '../context.js';

const OAUTH_METADATA = '/.well-known/oauth-authorization-server';

export function wellKnownRoutes(services: RouteServices): Route[] {
  const { settings, keys } = services;
  const grantTypes = [...allGrants(services).keys()];
  const discovery = (): object => discoveryDocument(settings, keys.published, grantTypes);
  const open = { method: 'GET', rule: permitAll } as const;
  // RFC 8414 §3.1 puts the issuer's path after the well-known part.
  const metadataPaths = new Set([
    '/.well-known/openid-configuration',
    OAUTH_METADATA,
    OAUTH_METADATA + basePath(settings.issuer),
  ]);
  return [
    ...[...metadataPaths].map((path) => ({ ...open, path, summary: 'Discovery', handle: discovery })),
    {
      ...open,
      path: PATHS.jwks,
      summary: 'The public keys. They are served from memory, also while the database is down',
      handle(ctx) {
        const { body, etag, maxAgeSeconds } = keys.published.jwks;
        ctx.set({ 'Cache-Control': `public, max-age=${maxAgeSeconds}`, ETag: etag });
        // Not ctx.fresh: fetch() adds "Cache-Control: no-cache" to every conditional request, which that obeys.
        if (ctx.get('if-none-match').includes(etag)) ctx.status = 304;
        else Object.assign(ctx, { type: 'json', body });
      },
    },
  ];
}
