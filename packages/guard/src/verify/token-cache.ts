import { LRUCache } from 'lru-cache';
import type { Verified } from './verified.js';

const FINGERPRINT_CHARACTERS = 16;

/**
 * Hashing a whole token would cost more than all the rest of a hit. Its random end, folded into an integer that V8
 * need not allocate, only finds the entry; two tokens that share it take turns there.
 */
function fingerprint(token: string): number {
  let folded = 0;
  for (let at = Math.max(0, token.length - FINGERPRINT_CHARACTERS); at < token.length; at++) {
    folded = (Math.imul(folded, 131) + token.charCodeAt(at)) & 0x3fff_ffff;
  }
  return folded;
}

/** Verified tokens. Once it is full, a token gets in at its second use, so those used once push no others out. */
export class TokenCache {
  readonly #entries: LRUCache<number, Verified>;
  readonly #usedOnce = new Set<number>();

  constructor(private readonly size: number) {
    this.#entries = new LRUCache({ max: size });
  }

  /** Only the exact token hits. */
  find(token: string): Verified | undefined {
    const entry = this.#entries.get(fingerprint(token));
    return entry?.token === token ? entry : undefined;
  }

  offer(entry: Verified): void {
    const key = fingerprint(entry.token);
    if (this.#entries.size < this.size || this.#entries.has(key) || this.#usedOnce.delete(key)) {
      this.#entries.set(key, entry);
      return;
    }
    if (this.#usedOnce.size >= this.size) this.#usedOnce.clear();
    this.#usedOnce.add(key);
  }
}
