import { Problem } from '@keyturn/service/problem';
import type { Counters } from '../storage/counters.js';
import type { Store } from '../storage/store.js';
import type { Watcher } from '../storage/watcher.js';
import { TRY_AGAIN } from '../storage/watcher.js';
import type { KeyRing } from './key-ring.js';
import { loadKeyRing } from './key-ring.js';
import type { PublishedKeys } from './published.js';
import { publishedKeys } from './published.js';
import { type Receipt, receiptIn, receiptText } from './receipts.js';
import { readKeys } from './rotation.js';
import type { Vault } from './vault.js';
import { lockedOut } from './vault.js';

/**
 * The keys, which requests read from memory. A server whose master key has been replaced, as after a leak, stops using
 * the keys that it had. It goes on publishing the new public ones, so that guards drop the old.
 */
export class KeyCache {
  /** Set by the watcher's first sync. */
  published!: PublishedKeys;
  #lastRing: KeyRing | undefined;
  #lockedOutBy: Problem | undefined;

  constructor(
    private readonly store: Store,
    private readonly vault: Vault,
    watcher: Watcher,
    private readonly issuer: string,
  ) {
    watcher.on('keys', (counters) => this.#load(counters));
  }

  get ring(): KeyRing {
    this.requireOpen();
    return this.#lastRing as KeyRing;
  }

  receiptIn(etag: string): Receipt | undefined {
    return this.#isOpen ? receiptIn(etag, { vault: this.vault, issuer: this.issuer }) : undefined;
  }

  get #isOpen(): boolean {
    return !this.#lockedOutBy && this.#lastRing !== undefined;
  }

  requireOpen(): void {
    if (!this.#isOpen) throw lockedOut(this.#lockedOutBy);
  }

  async #load(counters: Counters): Promise<typeof TRY_AGAIN | undefined> {
    const {
      store: { db },
      vault,
    } = this;
    const rows = await readKeys(db);
    try {
      await vault.loadPepper(db);
      const receipt = await receiptText(db, { vault, issuer: this.issuer }, counters);
      this.#lastRing = await loadKeyRing(db, vault, rows, counters);
      this.#lockedOutBy = undefined;
      this.published = publishedKeys(rows, this.#lastRing.legacy, counters, receipt);
      return undefined;
    } catch (error) {
      if (!(error instanceof Problem) || !this.#lastRing) throw error;
      this.#lockedOutBy = error;
      const { legacy } = this.#lastRing;
      const isLegacyKept = legacy && (await db('legacyKeys').where({ kid: legacy.kid }).first());
      this.published = publishedKeys(rows, isLegacyKept ? legacy : undefined, counters);
      // The file with the master key may be replaced under a running server.
      return TRY_AGAIN;
    }
  }
}
