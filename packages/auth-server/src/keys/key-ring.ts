import { subtle } from 'node:crypto';
import type { Database } from '@keyturn/service/database/open';
import { type CryptoKey, importJWK, type JWK } from 'jose';
import type { Counters } from '../storage/counters.js';
import { digestOf } from '../storage/ids.js';
import { type LegacyKey, readLegacyKey } from './legacy.js';
import { type KeyRow, readKeys, ringOf } from './rotation.js';
import { dueAtMs, KEY_USES, type KeyUse } from './schedule.js';
import type { Vault } from './vault.js';

export interface LoadedKey {
  kid: string;
  alg: string;
  use: KeyUse;
  key: CryptoKey;
}

/** The keys as one server holds them in memory. Replaced whole when they change. */
export interface KeyRing {
  signers: Record<KeyUse, LoadedKey>;
  verifiers: ReadonlyMap<string, LoadedKey>;
  /** Those of the active key and the next one. */
  signingAlgorithms: readonly string[];
  legacy: LegacyKey | undefined;
  jwks: { body: string; etag: string; maxAgeSeconds: number };
  activeSinceMs: number;
  rotationMs: number;
  /** When the schedule next has something to do. */
  dueAtMs: number;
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

export async function loadKeyRing(db: Database, vault: Vault, counters: Counters): Promise<KeyRing> {
  const rows = await readKeys(db);
  const legacy = await readLegacyKey(db, vault);
  const secretOf = async (row: KeyRow): Promise<string> => (await vault.unseal(db, row.privateKey ?? '')).toString();
  const active = (use: KeyUse): KeyRow => {
    const row = ringOf(rows, use).find((key) => key.state === 'active');
    if (!row) throw new Error(`There is no active ${use} key`);
    return row;
  };
  const signer = async (use: KeyUse): Promise<LoadedKey> => imported(active(use), await secretOf(active(use)));

  const verifiers = new Map<string, LoadedKey>();
  for (const row of rows) verifiers.set(row.kid, await imported(row, row.publicKey ?? (await secretOf(row))));

  const keys = ringOf(rows, 'access').map(({ kid, alg, publicKey }) => ({
    ...JSON.parse(publicKey ?? ''),
    kid,
    alg,
    use: 'sig',
  }));
  if (legacy?.hasSigned && legacy.verifier.type === 'public') {
    keys.push({ ...legacy.verifier.export({ format: 'jwk' }), kid: legacy.kid, alg: legacy.alg, use: 'sig' });
  }
  const body = JSON.stringify({ keys });
  return {
    signers: { access: await signer('access'), refresh: await signer('refresh') },
    verifiers,
    signingAlgorithms: [
      ...new Set(ringOf(rows, 'access').flatMap(({ state, alg }) => (state === 'retired' ? [] : [alg]))),
    ],
    legacy,
    // Half the propagation time, so that a verifier behind a cache that ignores Age is still in time.
    jwks: {
      body,
      etag: `"${digestOf(body).slice(0, 32)}"`,
      maxAgeSeconds: Math.floor(counters.keyPropagationMs / 2000),
    },
    activeSinceMs: active('access').activatedAtMs ?? 0,
    rotationMs: counters.keyRotationMs,
    dueAtMs: Math.min(...KEY_USES.map((use) => dueAtMs(ringOf(rows, use), counters.keyRotationMs))),
  };
}
