import type { Route } from '@keyturn/service/http/routes';
import { PATHS } from '../../oauth/discovery.js';
import type { ProviderHost } from '../../oauth/provider/host.js';
import { introspect, revoke } from '../../oauth/token-status.js';
import type { RouteServices } from '../context.js';
import { CLIENT_ROUTE, readClientRequest } from './client-call.js';

export function tokenStatusRoutes(services: RouteServices, host: ProviderHost): Route[] {
  return [
    {
      ...CLIENT_ROUTE,
      path: PATHS.revoke,
      summary: 'Revoke a token (RFC 7009)',
      handle: async (ctx) => revoke(services, await readClientRequest(services, host, ctx)).then(() => ({})),
    },
    {
      ...CLIENT_ROUTE,
      path: PATHS.introspect,
      summary: 'Check a token (RFC 7662)',
      handle: async (ctx) => introspect(services, await readClientRequest(services, host, ctx)),
    },
  ];
}
