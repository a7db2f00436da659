import { permitAll } from '@keyturn/guard';
import { readBody } from '@keyturn/service/http/body';
import type Koa from 'koa';
import { z } from 'zod';
import { authenticateClient } from '../../oauth/client-authentication.js';
import type { ClientCall, ClientRequest } from '../../oauth/request.js';
import { admitQueryString, respell } from '../../spring/request-forms.js';
import type { RouteServices } from '../context.js';
import { limitOriginTo } from '../origins.js';

/** What the routes that clients call have in common. Their handlers check the client's credentials. */
export const CLIENT_ROUTE = {
  method: 'POST',
  rule: permitAll,
  credentials: 'client',
  form: z.object({ token: z.string() }),
} as const;

export async function readClientCall(
  services: RouteServices,
  ctx: Koa.Context,
  { allowsQuery = false } = {},
): Promise<ClientCall> {
  const raw = { headers: ctx.req.headers, query: ctx.querystring, body: await readBody(ctx) };
  const { parameters, secretSpellings, usedQuery } = await respell(raw, services.clients);
  return {
    parameters,
    secretSpellings,
    address: services.addressOf(ctx.req),
    admit(client) {
      limitOriginTo(client, services.settings, ctx);
      if (usedQuery && !allowsQuery) admitQueryString(services.activity, client);
    },
  };
}

export async function readClientRequest(
  services: RouteServices,
  ctx: Koa.Context,
  options?: { allowsQuery: boolean },
): Promise<ClientRequest> {
  return authenticateClient(services, await readClientCall(services, ctx, options));
}
