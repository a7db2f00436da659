import type { Database } from '@keyturn/service/database/open';
import { decodeJwt } from 'jose';
import { type AuditedStore, change } from '../storage/change.js';
import { type Counters, readCounters } from '../storage/counters.js';
import { digestOf } from '../storage/ids.js';
import { idsOf, inBatches, ROWS_PER_BATCH } from '../storage/in-batches.js';
import { insertRows } from '../storage/sql.js';

// The tokens of an old server's JdbcTokenStore or RedisTokenStore, by their digests. Each import writes a store's
// tokens anew, and a counter names the import whose rows hold. So a token that the old server has revoked since the
// import before stops working in the very commit that brings the new ones.

export const TOKEN_STORES = ['jdbc', 'redis'] as const;
export type TokenStoreName = (typeof TOKEN_STORES)[number];

/** Stands in for the expiry of a token that Spring was told never to expire. */
export const FAR_MS = 4_102_444_800_000;

/** A stored format. */
export interface StoredToken {
  kind: 'access' | 'refresh';
  clientId: string;
  username?: string | undefined;
  /** Keeps the token from a later holder of the name. Absent for a directory's user whom Keyturn had not met. */
  userId?: string | undefined;
  scopes: string[];
  expiresAtMs: number;
  /** Of a refresh token: when the last of its access tokens expires. */
  accessExpiresAtMs?: number | undefined;
  /** The rest are an access token's. This one is `sessionKeyOf` its refresh token. */
  sessionKey?: string | undefined;
  audiences?: string[];
  authorities?: string[] | null;
  claims?: Record<string, unknown> | undefined;
}

export const isJwt = (token: string): boolean => /^eyJ[\w-]+\.[\w-]+\.[\w-]*$/.test(token);

/** What stands for the token's `jti`. A stored JWT keeps its own, so that it is one token with or without the key. */
export function sessionKeyOf(token: string): string {
  try {
    const { jti } = isJwt(token) ? decodeJwt(token) : {};
    if (typeof jti === 'string' && /^[\x21-\x7e]{1,255}$/.test(jti)) return jti;
  } catch {
    // It only looks like a JWT.
  }
  return `stored-${digestOf(`id ${token}`).slice(0, 32)}`;
}

const rowId = (importId: number, store: TokenStoreName, digest: string): string => `${importId} ${store} ${digest}`;

/** Of an import that has not committed, they have no effect. */
export function writeStoredTokens(
  db: Database,
  store: TokenStoreName,
  importId: number,
  tokens: readonly [digest: string, token: StoredToken][],
): Promise<void> {
  const rows = tokens.map(([digest, { kind, expiresAtMs, ...details }]) => ({
    id: rowId(importId, store, digest),
    store,
    importId,
    kind,
    expiresAtMs,
    details: JSON.stringify(details),
  }));
  return insertRows(db, 'storedTokens', rows);
}

export const hasStoredTokens = (counters: Counters): boolean =>
  TOKEN_STORES.some((store) => counters[`${store}Tokens`] > 0);

/** By digest. */
export async function findStoredTokens(
  db: Database,
  counters: Counters,
  digests: readonly string[],
): Promise<Map<string, StoredToken>> {
  const stores = TOKEN_STORES.filter((store) => counters[`${store}Tokens`] > 0);
  const ids = stores.flatMap((store) => digests.map((digest) => rowId(counters[`${store}Tokens`], store, digest)));
  const rows = ids.length > 0 ? await db('storedTokens').whereIn('id', ids) : [];
  return new Map(
    rows.map(({ id, kind, expiresAtMs, details }) => [id.split(' ')[2], { kind, expiresAtMs, ...JSON.parse(details) }]),
  );
}

/** Deletes the rows that no longer hold. They have no effect, so what a killed run leaves can wait for the next. */
export async function deleteReplacedTokens(db: Database): Promise<void> {
  const counters = await readCounters(db);
  for (const store of TOKEN_STORES) {
    const replaced = db('storedTokens')
      .where({ store })
      .where('importId', '<=', counters.imports)
      .whereNot({ importId: counters[`${store}Tokens`] });
    await inBatches(await idsOf(db, replaced.select('id')), ROWS_PER_BATCH, (ids) =>
      db('storedTokens').whereIn('id', ids).delete(),
    );
  }
}

/** Sessions that were begun with them go on. False if there were none. */
export async function forgetStoredTokens(audited: AuditedStore): Promise<boolean> {
  const hadAny = await change(audited, async ({ counters, set, audit }) => {
    if (!hasStoredTokens(counters)) return false;
    for (const store of TOKEN_STORES) await set(`${store}Tokens`, 0);
    await set('storedJwts', 0);
    await audit('import.tokens-removed', 'spring');
    return true;
  });
  await deleteReplacedTokens(audited.db);
  return hadAny;
}
