import { clientsUsing } from '../storage/activity.js';
import { readCounters } from '../storage/counters.js';
import { idsOf } from '../storage/in-batches.js';
import type { Store } from '../storage/store.js';
import { isoTime } from '../storage/time.js';
import { countImportedHashes } from '../users/queries.js';
import { hasStoredTokens } from './stored-tokens.js';

type Use = { clientId: string; count: number }[];

/** How far a move from Spring has come. The uses are those of the last seven days. */
export interface Progress {
  importedUsers: number;
  oldUserHashes: number;
  oldClientHashes: string[];
  legacyKey: { kid: string; alg: string; acceptUntil: string | null } | null;
  storedTokens: { acceptUntil: string | null } | null;
  pinnedClients: string[];
  /** Those that give an old refresh token back, in place of a new one. */
  keepingClients: string[];
  legacyTokens: Use;
  queryStrings: Use;
  passwordGrants: Use;
}

export async function migrationProgress(store: Store): Promise<Progress> {
  const { users, left } = await countImportedHashes(store.db);
  const clientsWith = async (column: string, pattern: string): Promise<string[]> =>
    (await idsOf(store.db, store.db('clients').where(column, 'like', pattern).select('id'))).sort();
  const counters = await readCounters(store.db);
  const key = await store.db('legacyKeys').first();
  return {
    importedUsers: users,
    oldUserHashes: left,
    oldClientHashes: await clientsWith('secretHash', '{%'),
    legacyKey: key ? { kid: key.kid, alg: key.alg, acceptUntil: isoTime(key.acceptUntilMs) } : null,
    storedTokens: hasStoredTokens(counters) ? { acceptUntil: isoTime(counters.storedTokensUntilMs) } : null,
    keepingClients: await clientsWith('config', '%"keepLegacyRefresh":true%'),
    pinnedClients: await clientsWith('config', '%"pinned":true%'),
    legacyTokens: await clientsUsing(store, ['legacy-refresh-token', 'legacy-access-token']),
    queryStrings: await clientsUsing(store, ['query-string']),
    passwordGrants: await clientsUsing(store, ['password']),
  };
}
