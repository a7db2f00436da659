import { permitAll, scope, user } from '@keyturn/guard';
import { allOf, principal } from '@keyturn/guard/koa';
import { toHttpError } from '@keyturn/service/http/errors';
import { type Route, route } from '@keyturn/service/http/routes';
import { invalid } from '@keyturn/service/problem';
import type Koa from 'koa';
import type Provider from 'oidc-provider';
import { z } from 'zod';
import { GRANTS } from '../clients/client.js';
import { authenticateClient } from '../oauth/client-authentication.js';
import { PATHS } from '../oauth/discovery.js';
import { identityClaims } from '../oauth/grants/authorization-code.js';
import type { ClientRequest } from '../oauth/request.js';
import { registerGrants } from '../oauth/token-endpoint.js';
import { introspect, revoke } from '../oauth/token-status.js';
import { checkToken, tokenKey } from '../spring/endpoints.js';
import { servletParameters } from '../spring/parameters.js';
import { callingUser, type RouteServices } from './context.js';

const optional = z.string().optional();
const tokenForm = z.object({ token: z.string() });
const grantForm = z.object({
  grant_type: z.enum(GRANTS),
  ...Object.fromEntries(
    ['username', 'password', 'otp', 'scope', 'refresh_token', 'code', 'code_verifier', 'redirect_uri'].map((name) => [
      name,
      optional,
    ]),
  ),
});

export function oauthRoutes(services: RouteServices, provider: Provider): Route[] {
  const exchange = registerGrants(provider, services);
  const { clients, keys, reader, activity, metrics } = services;

  async function clientRequest(ctx: Koa.Context, { allowsQuery = false } = {}): Promise<ClientRequest> {
    const address = services.addressOf(ctx.req);
    const { parameters, usedQuery } = await servletParameters(ctx);
    ctx.state.grantType = GRANTS.find((grant) => grant === parameters.grant_type);
    const client = await authenticateClient(services, ctx.get('authorization'), parameters, address);
    ctx.state.clientId = client.id;
    if (usedQuery && !allowsQuery) {
      if (!client.allowQuery)
        throw invalid(
          'Send the parameters in the body. This client may not use the query string, which tends to be logged',
        );
      activity.count(client.id, 'query-string');
    }
    return { client, parameters, address };
  }

  const forClients = { method: 'POST', rule: permitAll, credentials: 'client', form: tokenForm } as const;
  const check: Route['handle'] = async (ctx) => checkToken(services, await clientRequest(ctx, { allowsQuery: true }));
  const userinfo: Route['handle'] = async (ctx) =>
    identityClaims(await callingUser(services, ctx), principal(ctx).scopes);
  return [
    {
      ...forClients,
      path: PATHS.token,
      summary: 'Get tokens (RFC 6749)',
      form: grantForm,
      status: 200,
      async handle(ctx, _input, next) {
        let result = 'granted';
        try {
          ctx.set('Pragma', 'no-cache');
          return await exchange(ctx, await clientRequest(ctx), next);
        } catch (error) {
          const { status, code } = toHttpError(error);
          result = status === 429 ? 'throttled' : code;
          throw error;
        } finally {
          metrics.grant(ctx.state.clientId ?? '', ctx.state.grantType ?? 'other', result);
        }
      },
    },
    {
      ...forClients,
      path: PATHS.revoke,
      summary: 'Revoke a token (RFC 7009)',
      handle: async (ctx) => revoke(services, await clientRequest(ctx)).then(() => ({})),
    },
    {
      ...forClients,
      path: PATHS.introspect,
      summary: 'Check a token (RFC 7662)',
      handle: async (ctx) => introspect(reader, await clientRequest(ctx)),
    },
    { ...forClients, path: '/oauth/check_token', summary: 'Check a token, as Spring does', handle: check },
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
    {
      method: 'GET',
      path: PATHS.userinfo,
      summary: 'Who signed in (OpenID Connect)',
      rule: allOf(user, scope('openid')),
      handle: userinfo,
    },
    { method: 'POST', path: PATHS.userinfo, rule: allOf(user, scope('openid')), handle: userinfo },
    route({
      method: 'GET',
      path: PATHS.revocations,
      summary: 'The revocation feed that guards follow',
      rule: permitAll,
      query: z.object({
        cursor: z
          .string()
          .regex(/^\d{0,15}$/, 'must be the cursor of an earlier answer')
          .optional(),
        wait: z.coerce.number().min(0).default(0),
        keys: optional,
      }),
      handle: (ctx, { query: { cursor, wait, keys } }) =>
        services.feed.read(
          { cursor: cursor ? Number(cursor) : undefined, waitMs: Math.min(wait, 25) * 1000, keys },
          (end) => ctx.res.once('close', end),
        ),
    }),
  ];
}
