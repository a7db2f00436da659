import { subtle } from 'node:crypto';
import type { Database } from '@keyturn/service/database/open';
import { type CryptoKey, importJWK, type JWK } from 'jose';
import type { Counters } from '../storage/counters.js';
import { type LegacyKey, readLegacyKey } from './legacy.js';
import { type KeyRow, ringOf } from './rotation.js';
import { isDue, KEY_USES, type KeyUse, type ScheduleTimes } from './schedule.js';
import type { Vault } from './vault.js';

export interface LoadedKey {
  kid: string;
  alg: string;
  use: KeyUse;
  key: CryptoKey;
}

/** The keys that sign and verify, as one server holds them in memory. Replaced whole when they change. */
export interface KeyRing {
  signers: Record<KeyUse, LoadedKey>;
  verifiers: ReadonlyMap<string, LoadedKey>;
  legacy: LegacyKey | undefined;
  /** The schedule has something to do. */
  isDue(times: ScheduleTimes): boolean;
}

async function imported({ kid, alg, use }: KeyRow, json: string): Promise<LoadedKey> {
  const key = await importJWK(JSON.parse(json) as JWK, alg);
  if (!(key instanceof Uint8Array)) return { kid, alg, use, key };
  // jose would import raw bytes anew for every signature.
  return {
    kid,
    alg,
    use,
    key: await subtle.importKey('raw', key, { name: 'HMAC', hash: 'SHA-256' }, false, ['sign', 'verify']),
  };
}

export async function loadKeyRing(
  db: Database,
  vault: Vault,
  rows: readonly KeyRow[],
  counters: Counters,
): Promise<KeyRing> {
  const secretOf = async (row: KeyRow): Promise<string> => (await vault.unseal(db, row.privateKey ?? '')).toString();
  const signer = async (use: KeyUse): Promise<LoadedKey> => {
    const row = ringOf(rows, use).find((key) => key.state === 'active');
    if (!row) throw new Error(`There is no active ${use} key`);
    return imported(row, await secretOf(row));
  };
  const verifiers = new Map<string, LoadedKey>();
  for (const row of rows) verifiers.set(row.kid, await imported(row, row.publicKey ?? (await secretOf(row))));
  return {
    signers: { access: await signer('access'), refresh: await signer('refresh') },
    verifiers,
    legacy: await readLegacyKey(db, vault),
    isDue: (times) => KEY_USES.some((use) => isDue(ringOf(rows, use), counters.keyRotationMs, times)),
  };
}
