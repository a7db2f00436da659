import { type Authenticator, createAuthenticator, GuardError, type Principal, principalFrom } from '@keyturn/guard';
import { principal } from '@keyturn/guard/koa';
import type { AddressOf } from '@keyturn/service/http/address';
import type Koa from 'koa';
import { noteIfOld } from '../oauth/token-status.js';
import type { Device } from '../sessions/session.js';
import type { AuditedStore } from '../storage/change.js';
import { findUserById } from '../users/queries.js';
import type { User } from '../users/user.js';
import type { Metrics } from './metrics.js';
import type { Services } from './services.js';

/** What route handlers work with. */
export interface RouteServices extends Services {
  metrics: Metrics;
  addressOf: AddressOf;
}

export const REALM = 'keyturn';

export function invalidToken(message: string): GuardError {
  return new GuardError('invalid_token', message, { realm: REALM });
}

/** The guard's rules over this server's own tokens, which it checks against the database with no delay. */
export function ownTokens({ settings, store, reader, activity, singleUse }: Services): Authenticator {
  async function verify(token: string): Promise<Principal> {
    const checked = await reader.active(token);
    if (!checked.valid) throw invalidToken(checked.reason);
    if (checked.kind !== 'access') throw invalidToken('A refresh token is not an access token');
    noteIfOld(activity, checked);
    // Every old resource server may hold the legacy secret, and could put any audience in a token.
    return principalFrom({ ...checked.claims, byLegacyKey: checked.byLegacyKey, isJwt: token.includes('.') });
  }
  const { authenticate } = createAuthenticator(verify, {
    realm: REALM,
    headers: ['authorization', 'x-token', 'x-auth-token'],
    publicUrl: settings.issuer,
    replayStore: { spend: (id, keepMs) => singleUse.spend('api-proof', id, keepMs) },
    now: () => store.now(),
  });
  // By now `url` is without the issuer's path, whether or not a proxy took that off. Koa's original URL may have it.
  return { realm: REALM, authenticate: ({ headers, method, url }) => authenticate({ headers, method, url }) };
}

const MAX_USER_AGENT_LENGTH = 255;

export function deviceOf({ addressOf }: RouteServices, ctx: Koa.Context): Device & { address: string } {
  const userAgent = ctx.get('user-agent').slice(0, MAX_USER_AGENT_LENGTH);
  return { address: addressOf(ctx.req), userAgent: userAgent.replace(/[^ -~]/g, '?') || null };
}

export function auditedStoreOf({ store, addressOf }: RouteServices, ctx: Koa.Context): AuditedStore {
  const { username, clientId } = principal(ctx);
  return {
    ...store,
    actor: username === undefined ? `client:${clientId}` : `user:${username}`,
    address: addressOf(ctx.req),
  };
}

export async function callingUser({ store }: RouteServices, ctx: Koa.Context): Promise<User> {
  const user = await findUserById(store.db, principal(ctx).subject ?? '');
  if (!user) throw invalidToken('The token names no user of this server');
  return user;
}
