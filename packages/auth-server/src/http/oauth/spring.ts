import { permitAll } from '@keyturn/guard';
import type { Route } from '@keyturn/service/http/routes';
import { checkToken, tokenKey } from '../../spring/endpoints.js';
import type { RouteServices } from '../context.js';
import { CLIENT_ROUTE, readClientRequest } from './client-call.js';

export function springRoutes(services: RouteServices): Route[] {
  const { keys, clients } = services;
  const check: Route['handle'] = async (ctx) =>
    checkToken(services, await readClientRequest(services, ctx, { allowsQuery: true }));
  return [
    { ...CLIENT_ROUTE, path: '/oauth/check_token', summary: 'Check a token, as Spring does', handle: check },
    { method: 'GET', path: '/oauth/check_token', rule: permitAll, handle: check },
    {
      method: 'GET',
      path: '/oauth/token_key',
      summary: 'The public key, as Spring gives it',
      rule: permitAll,
      handle: () =>
        tokenKey(
          keys.ring,
          clients.all.some(({ pinned }) => pinned),
        ),
    },
  ];
}
