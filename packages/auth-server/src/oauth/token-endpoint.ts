import { HttpError } from '@keyturn/service/http/errors';
import type Koa from 'koa';
import type { KoaContextWithOIDC, default as OidcProvider } from 'oidc-provider';
import type { Client } from '../clients/client.js';
import type { TokenResponse } from '../tokens/issuer.js';
import { tokensForCode } from './grants/authorization-code.js';
import { clientCredentialsGrant } from './grants/client-credentials.js';
import { passwordGrant } from './grants/password.js';
import { refreshTokenGrant } from './grants/refresh-token.js';
import { errors } from './library.js';
import type { ClientRequest } from './request.js';

type GrantServices = Parameters<typeof passwordGrant>[0] &
  Parameters<typeof refreshTokenGrant>[0] &
  Parameters<typeof tokensForCode>[0];

type Grant = (services: GrantServices, request: ClientRequest) => Promise<TokenResponse>;

const GRANTS: Record<string, Grant> = {
  password: passwordGrant,
  refresh_token: refreshTokenGrant,
  client_credentials: clientCredentialsGrant,
};

interface Exchange {
  request: ClientRequest;
  response?: TokenResponse;
  failure?: unknown;
}

function asProblem(error: unknown): unknown {
  if (!(error instanceof errors.OIDCProviderError) || !error.expose) return error;
  return new HttpError(error.statusCode, error.error, error.error_detail ?? error.error_description ?? error.error);
}

async function askProvider(
  services: GrantServices,
  ctx: Koa.Context,
  request: ClientRequest,
  next: Koa.Next,
): Promise<TokenResponse> {
  const exchange: Exchange = { request };
  const { grant_type, code, code_verifier, redirect_uri } = request.parameters;
  const client_id = request.client.id;
  ctx.state.exchange = exchange;
  Object.assign(ctx.req, {
    body: code === undefined ? { grant_type, client_id } : { grant_type, client_id, code, code_verifier, redirect_uri },
  });
  ctx.req.headers = {
    'content-type': 'application/x-www-form-urlencoded',
    'content-length': '1',
    accept: 'application/json',
  };
  const isOriginListed = ctx.res.hasHeader('access-control-allow-origin');
  await next();
  // Where no CORS headers are set, the provider adds its own, for any origin.
  if (!isOriginListed) ctx.res.removeHeader('access-control-allow-origin');
  if (exchange.failure) throw asProblem(exchange.failure);
  if (exchange.response) return exchange.response;
  const spent = (ctx as KoaContextWithOIDC).oidc.entities.AuthorizationCode;
  if (!spent) throw new Error('The provider ran no grant');
  return tokensForCode(services, request, spent);
}

/** Returns the function that hands an authenticated request to the provider; `next` must lead there. */
export function registerGrants(
  provider: OidcProvider,
  services: GrantServices,
): (ctx: Koa.Context, request: ClientRequest, next: Koa.Next) => Promise<TokenResponse> {
  // The provider judges a request by its client and grant type alone, at a quarter of the cost of the whole grant.
  // So its yes is remembered on the client's object, which any change to a client replaces.
  const approved = new WeakMap<Client, Map<string | undefined, Grant>>();
  for (const [name, grant] of Object.entries(GRANTS)) {
    provider.registerGrantType(name, async (ctx) => {
      const exchange: Exchange = ctx.state.exchange;
      const { client } = exchange.request;
      approved.set(client, (approved.get(client) ?? new Map()).set(name, grant));
      exchange.response = await grant(services, exchange.request);
    });
  }
  // The provider answers errors by itself. They are taken back, so that one handler words and logs them all.
  const keep = (ctx: KoaContextWithOIDC, error: unknown): void => {
    if (ctx.state.exchange) ctx.state.exchange.failure = error;
  };
  provider.on('grant.error', keep).on('server_error', keep);

  return (ctx, request, next) => {
    const grant = approved.get(request.client)?.get(request.parameters.grant_type);
    return grant ? grant(services, request) : askProvider(services, ctx, request, next);
  };
}
