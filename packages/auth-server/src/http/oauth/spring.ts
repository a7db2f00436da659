import { authenticated, permitAll } from '@keyturn/guard';
import { principal } from '@keyturn/guard/koa';
import { basicCredentials } from '@keyturn/service/http/basic';
import { type Route, route } from '@keyturn/service/http/routes';
import { z } from 'zod';
import type { ProviderHost } from '../../oauth/provider/host.js';
import { currentUser, whyNotForApi } from '../../spring/current-user.js';
import { checkToken, tokenKey } from '../../spring/endpoints.js';
import { readCounters } from '../../storage/counters.js';
import { invalidToken, type RouteServices } from '../context.js';
import { CLIENT_ROUTE, readClientRequest } from './client-call.js';

export function springRoutes(services: RouteServices, host: ProviderHost): Route[] {
  const { keys, clients, activity, addressOf } = services;
  const check: Route['handle'] = async (ctx) =>
    checkToken(services, await readClientRequest(services, host, ctx, { allowsQuery: true }));
  return [
    { ...CLIENT_ROUTE, path: '/oauth/check_token', summary: 'Check a token, as Spring does', handle: check },
    { method: 'GET', path: '/oauth/check_token', rule: permitAll, handle: check },
    {
      method: 'GET',
      path: '/oauth/token_key',
      summary: 'The public key, as Spring gives it',
      rule: permitAll,
      handle(ctx) {
        const isAnyPinned = clients.all.some(({ pinned }) => pinned);
        const { kid, ...answer } = tokenKey(keys.ring, isAnyPinned);
        // Only a real client's id is kept: any other text might be a secret. Checking the secret would cost a hash.
        const clientId = clients.get(basicCredentials(ctx.get('authorization'))?.name ?? '')?.id ?? null;
        activity.sightings.keyFetch({ clientId, address: addressOf(ctx.req), kid });
        return answer;
      },
    },
    route({
      method: 'GET',
      path: '/user',
      summary: 'Whose token this is, as Spring’s UserInfoTokenServices reads it',
      rule: authenticated,
      query: z.object({ audience: z.string().min(1, 'cannot be empty').optional() }),
      async handle(ctx, { query }) {
        const caller = principal(ctx);
        const refusal = whyNotForApi(caller, query.audience);
        if (refusal) throw invalidToken(refusal);
        const { hadOpaqueStore } = await readCounters(services.store.db);
        return currentUser(caller, { isJwt: caller.claims.isJwt === true && !hadOpaqueStore });
      },
    }),
  ];
}
