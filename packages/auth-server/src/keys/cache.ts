import type { Store } from '../storage/store.js';
import type { Watcher } from '../storage/watcher.js';
import type { KeyRing } from './key-ring.js';
import { loadKeyRing } from './key-ring.js';
import type { Vault } from './vault.js';

/** The keys, which requests read from memory. */
export class KeyCache {
  /** Set by the watcher's first sync, and replaced whole at every change. */
  ring!: KeyRing;

  constructor(store: Store, vault: Vault, watcher: Watcher) {
    watcher.on('keys', async (counters) => {
      await vault.loadPepper(store.db);
      this.ring = await loadKeyRing(store.db, vault, counters);
    });
  }
}
