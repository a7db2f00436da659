import { z } from 'zod';
import type { ClientCache } from '../clients/cache.js';
import { isAdminScope } from '../clients/client.js';
import type { KeyCache } from '../keys/cache.js';
import { newSession } from '../sessions/session.js';
import type { SourceChain } from '../sign-in/source-chain.js';
import { readCounters } from '../storage/counters.js';
import { digestOf } from '../storage/ids.js';
import { nameKey } from '../storage/name-key.js';
import type { Store } from '../storage/store.js';
import { isoTime } from '../storage/time.js';
import type { Watcher } from '../storage/watcher.js';
import { refused, signedClaims, type TokenCheck } from '../tokens/reader.js';
import { mayHaveScope } from '../tokens/scopes.js';
import { authoritiesOf } from '../users/user.js';
import { FAR_MS, findStoredTokens, hasStoredTokens, type StoredToken, sessionKeyOf } from './stored-tokens.js';

const names = z.union([z.array(z.string()), z.string().transform((text) => text.split(/[\s,]+/).filter(Boolean))]);
const springClaims = z.looseObject({
  jti: z.string().regex(/^[\x21-\x7e]{1,255}$/),
  client_id: z.string(),
  exp: z
    .int()
    .min(0)
    .max((FAR_MS / 1000) * 50)
    .optional(),
  ati: z.string().optional(),
  user_name: z
    .string()
    .regex(/^[^\0]*$/)
    .optional(),
  aud: z.union([z.array(z.string()), z.string().transform((name) => [name])]).optional(),
  scope: names.default([]),
  authorities: names.optional(),
});

interface LegacyServices {
  store: Store;
  watcher: Watcher;
  clients: ClientCache;
  keys: KeyCache;
  chain: SourceChain;
}

/** A token that the old server surely issued: its key signed it, or its store held it. */
interface OldToken {
  kind: 'access' | 'refresh';
  claims: z.output<typeof springClaims> & { exp: number };
  acceptUntilMs: number;
  stored?: StoredToken;
}

function fromStore(token: string, stored: StoredToken, acceptUntilMs: number): OldToken {
  const { kind, clientId, username, scopes, audiences, authorities, expiresAtMs } = stored;
  const claims = {
    ...stored.claims,
    jti: sessionKeyOf(token),
    client_id: clientId,
    exp: Math.floor(expiresAtMs / 1000),
    user_name: username,
    aud: audiences?.length ? audiences : undefined,
    scope: scopes,
    authorities: authorities ?? undefined,
  };
  return { kind, claims, acceptUntilMs, stored };
}

/**
 * The id follows from the token alone, and the row outlives the token. So a second use finds the same session, even if
 * the name is an alias that a directory has since given to someone else.
 */
const sessionIdOf = ({ client_id, user_name = '' }: OldToken['claims'], jti: string): string =>
  digestOf(`legacy ${client_id} ${nameKey(user_name)} ${jti}`).slice(0, 32);

/** The token vouches for a name and a client; the rest is looked up here. */
async function judge({ store, clients, chain }: LegacyServices, token: OldToken): Promise<TokenCheck> {
  const { kind, acceptUntilMs, stored } = token;
  const { sid: _sid, stamps: _stamps, gen: _gen, ...claims } = token.claims;
  const expiresAtMs = claims.exp * 1000;
  if (expiresAtMs <= store.now()) {
    if (kind === 'refresh') store.clock.requireSurelyPast(expiresAtMs);
    return refused(`The token expired at ${isoTime(expiresAtMs)}`);
  }

  const client = clients.get(claims.client_id);
  if (!client) return refused('The token’s client has not been imported, or is disabled or removed');
  const user = claims.user_name === undefined ? undefined : await chain.resolve(claims.user_name);
  if ((claims.user_name !== undefined && !user) || (stored?.userId !== undefined && stored.userId !== user?.id))
    return refused('The token’s user has not been imported, or has been removed');
  if (user && !user.enabled) return refused('User is disabled');
  if (client.sessionsEndedAtMs !== null || (user && user.sessionsEndedAtMs !== null))
    return refused('The session has been revoked');
  const verified = { valid: true, kind, byLegacyKey: true, isFromOldStore: stored !== undefined } as const;

  if (kind === 'access') {
    const id = stored?.sessionKey && sessionIdOf(claims, stored.sessionKey);
    if (id && (await store.db('sessions').where({ id }).whereNotNull('endedAtMs').first('id')))
      return refused("The token's session has been revoked");
    const held = user ? authoritiesOf(user) : client.authorities;
    const authorities = stored?.authorities === null ? held : claims.authorities?.filter((name) => held.includes(name));
    return { ...verified, claims: { ...claims, authorities } };
  }
  if (!user) return refused('The refresh token names no user');
  store.clock.requireNotPast(expiresAtMs);
  const id = sessionIdOf(claims, claims.jti);
  // Every old resource server may hold the legacy secret, so it must not lead to the admin API.
  const scopes = claims.scope.filter((scope) => mayHaveScope(client, scope) && !isAdminScope(scope));
  const session = newSession({ id, client, user, scopes, amr: [], refreshable: true }, store.clock.latestMs());
  const sweepAtMs = Math.max(session.sweepAtMs, expiresAtMs, stored?.accessExpiresAtMs ?? 0);
  return {
    ...verified,
    acceptUntilMs,
    legacySession: { ...session, sweepAtMs },
    claims: { ...claims, sid: id, gen: 0 },
  };
}

/** Reads the tokens that the old server issued. Undefined if this is none of them. */
export async function readLegacyToken(services: LegacyServices, token: string): Promise<TokenCheck | undefined> {
  const { store, watcher, keys } = services;
  const counters = await readCounters(store.db);
  const [stored] = (await findStoredTokens(store.db, counters, [digestOf(token)])).values();
  if (stored) return judge(services, fromStore(token, stored, counters.storedTokensUntilMs));

  if (!token.includes('.'))
    return hasStoredTokens(counters) ? refused('The token is unknown, expired or revoked') : undefined;
  const key = await watcher.findOrSync(() => keys.ring.legacy);
  const payload = key && (await signedClaims(token, key.verifier, key.alg));
  if (!key || !payload) return undefined;
  // That server revoked a JWT by deleting it, and its signature must not bring it back.
  if (counters.storedJwts) return refused('The token was not in the old server’s store at the last import');
  const claims = springClaims.safeParse(payload).data;
  if (!claims || (claims.exp === undefined && claims.ati === undefined))
    return refused('The token lacks the claims of a Spring token');
  return judge(services, {
    kind: claims.ati === undefined ? 'access' : 'refresh',
    claims: { ...claims, exp: claims.exp ?? FAR_MS / 1000 },
    acceptUntilMs: key.acceptUntilMs,
  });
}
