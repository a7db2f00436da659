import { z } from 'zod';
import type { ClientCache } from '../clients/cache.js';
import { isAdminScope } from '../clients/client.js';
import type { KeyCache } from '../keys/cache.js';
import { newSession } from '../sessions/session.js';
import type { SourceChain } from '../sign-in/source-chain.js';
import { digestOf } from '../storage/ids.js';
import type { Store } from '../storage/store.js';
import { isoTime } from '../storage/time.js';
import type { Watcher } from '../storage/watcher.js';
import { refused, signedClaims, type TokenCheck } from '../tokens/reader.js';
import { nameKey } from '../users/fields.js';
import { authoritiesOf } from '../users/user.js';

/** Stands in for the expiry of a refresh token that Spring was told never to expire. */
const FAR_SECONDS = 4_102_444_800;

const names = z.union([z.array(z.string()), z.string().transform((text) => text.split(/[\s,]+/).filter(Boolean))]);
const springClaims = z.looseObject({
  jti: z.string().regex(/^[\x21-\x7e]{1,255}$/),
  client_id: z.string(),
  exp: z
    .int()
    .min(0)
    .max(FAR_SECONDS * 50)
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

/** Reads the tokens that the old server issued. They vouch for a name and a client; the rest is looked up here. */
export async function readLegacyToken(
  {
    store,
    watcher,
    clients,
    keys,
    chain,
  }: { store: Store; watcher: Watcher; clients: ClientCache; keys: KeyCache; chain: SourceChain },
  token: string,
): Promise<TokenCheck> {
  const key = await watcher.findOrSync(() => keys.ring.legacy);
  const payload = key && (await signedClaims(token, key.verifier, key.alg));
  if (!key || !payload)
    return refused(
      'The token was not signed by any current key: it is forged, from another server, or its key has been revoked or has expired',
    );
  const old = springClaims.safeParse(payload).data;
  if (!old || (old.exp === undefined && old.ati === undefined))
    return refused('The token lacks the claims of a Spring token');
  const exp = old.exp ?? FAR_SECONDS;
  if (exp * 1000 <= store.now()) {
    if (old.ati !== undefined) store.clock.requireSurelyPast(exp * 1000);
    return refused(`The token expired at ${isoTime(exp * 1000)}`);
  }

  const client = clients.get(old.client_id);
  if (!client) return refused('The token’s client has not been imported, or is disabled or removed');
  const user = old.user_name === undefined ? undefined : await chain.resolve(old.user_name);
  if (old.user_name !== undefined && !user)
    return refused('The token’s user has not been imported, or has been removed');
  if (user && !user.enabled) return refused('User is disabled');
  if (client.sessionsEndedAtMs !== null || (user && user.sessionsEndedAtMs !== null))
    return refused('The session has been revoked');

  const { sid: _sid, stamps: _stamps, gen: _gen, ...claims } = old;
  if (old.ati === undefined) {
    const held = user ? authoritiesOf(user) : client.authorities;
    const authorities = old.authorities?.filter((name) => held.includes(name));
    return { valid: true, kind: 'access', byLegacyKey: true, claims: { ...claims, exp, authorities } };
  }
  if (!user) return refused('The refresh token names no user');
  if (store.now() > key.acceptUntilMs) {
    store.clock.requireSurelyPast(key.acceptUntilMs);
    return refused(`The old server’s refresh tokens were accepted until ${isoTime(key.acceptUntilMs)}`);
  }
  store.clock.requireNotPast(exp * 1000);
  // The id follows from the token, and the row outlives the token, so a second use finds the same session.
  const id = digestOf(`legacy ${client.id} ${nameKey(user.username)} ${old.jti}`).slice(0, 32);
  // Every old resource server may hold the legacy secret, so it must not lead to the admin API.
  const scopes = old.scope.filter((scope) => client.scopes.includes(scope) && !isAdminScope(scope));
  const session = newSession({ id, client, user, scopes, amr: [], refreshable: true }, store.clock.latestMs());
  const legacySession = { ...session, sweepAtMs: Math.max(session.sweepAtMs, exp * 1000) };
  return {
    valid: true,
    kind: 'refresh',
    byLegacyKey: true,
    legacySession,
    claims: { ...claims, exp, sid: id, gen: 0 },
  };
}
