import type { Counters } from '../storage/counters.js';
import { digestOf } from '../storage/ids.js';
import type { LegacyKey } from './legacy.js';
import type { KeyRow } from './rotation.js';
import { ringOf } from './rotation.js';

/** What anyone may know of the keys. */
export interface PublishedKeys {
  jwks: { body: string; etag: string; maxAgeSeconds: number };
  /** Those of the active key and the next one. */
  signingAlgorithms: readonly string[];
  activeSinceMs: number;
  rotationMs: number;
}

export function publishedKeys(
  rows: readonly KeyRow[],
  legacy: LegacyKey | undefined,
  counters: Counters,
  receipt = '',
): PublishedKeys {
  const ring = ringOf(rows, 'access');
  const keys = ring.map(({ kid, alg, publicKey }) => ({ ...JSON.parse(publicKey ?? ''), kid, alg, use: 'sig' }));
  if (legacy?.hasSigned && legacy.verifier.type === 'public') {
    keys.push({ ...legacy.verifier.export({ format: 'jwk' }), kid: legacy.kid, alg: legacy.alg, use: 'sig' });
  }
  const body = JSON.stringify({ keys });
  return {
    // Half the propagation time, so that a verifier behind a cache that ignores Age is still in time.
    jwks: {
      body,
      etag: `"${digestOf(body).slice(0, 32)}${receipt}"`,
      maxAgeSeconds: Math.floor(counters.keyPropagationMs / 2000),
    },
    signingAlgorithms: [...new Set(ring.filter(({ state }) => state !== 'retired').map(({ alg }) => alg))],
    activeSinceMs: ring.find(({ state }) => state === 'active')?.activatedAtMs ?? 0,
    rotationMs: counters.keyRotationMs,
  };
}
