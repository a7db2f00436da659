import { LRUCache } from 'lru-cache';
import type { KeyCache } from '../keys/cache.js';
import { deleteLegacyKey } from '../keys/legacy.js';
import { fingerprintOf, noteRevokedKey, type Receipt } from '../keys/receipts.js';
import { type Rotator, readKeys } from '../keys/rotation.js';
import { change } from '../storage/change.js';
import { readCounters } from '../storage/counters.js';
import { hasJustResumed } from '../storage/heartbeat.js';
import { noticeLoss, noticeTimelines } from '../storage/restores.js';
import type { Store } from '../storage/store.js';
import type { Watcher } from '../storage/watcher.js';

interface GuardMemoryServices {
  store: Store;
  watcher: Watcher;
  keys: KeyCache;
  rotator: Rotator;
}

/** Guards outlive a restore. What they send back to the feed tells a restored database what it has forgotten. */
export class GuardMemory {
  readonly #taken = new LRUCache<string, Promise<void>>({ max: 100 });
  #hasBelievedCursor = false;

  constructor(private readonly services: GuardMemoryServices) {}

  /** The guard sends each ETag only until it is answered, so this must succeed first. */
  async takeReceipt(etag: string): Promise<void> {
    const { keys, watcher } = this.services;
    const receipt = etag === keys.published.jwks.etag ? undefined : keys.receiptIn(etag);
    if (!receipt) return;
    const key = JSON.stringify([watcher.timeline, receipt]);
    const taking = this.#taken.get(key) ?? this.#take(receipt);
    this.#taken.set(key, taking);
    await taking.catch((error: unknown) => {
      this.#taken.delete(key);
      throw error;
    });
  }

  async #take({ timelines, revokedKeys }: Receipt): Promise<void> {
    const { store, watcher, rotator } = this.services;
    const audited = { ...store, actor: 'server' };
    const { timeline } = await readCounters(store.db);
    if (timelines.indexOf(timeline) > 0) await noticeLoss(store, timeline, 'a later timeline is known');
    await noticeTimelines(store, timelines);
    const known: string[] = await store.db('revokedKeys').whereIn('fingerprint', revokedKeys).pluck('fingerprint');
    // Oldest first, as they were revoked.
    for (const fingerprint of revokedKeys.filter((revoked) => !known.includes(revoked)).toReversed()) {
      const isIt = ({ kid }: { kid: string }): boolean => fingerprintOf(kid) === fingerprint;
      const key = (await readKeys(store.db)).find(isIt);
      if (key) await rotator.revoke(audited, key.kid, { mayBeGone: true });
      await change(audited, async (work) => {
        if ((await work.db('legacyKeys').select('kid')).some(isIt)) await deleteLegacyKey(work);
        await noteRevokedKey(work, fingerprint);
        await work.touch('keys');
      });
    }
    await watcher.sync();
  }

  /**
   * A cursor past the end of the feed is a sign of a disk that was put back as it was. Anyone can make one up, so it
   * counts only just after no server ran, and once. A timeline that was not needed revokes nothing.
   */
  async takeCursorPastEnd(etag: string): Promise<void> {
    const { store, watcher, keys } = this.services;
    const { timeline } = watcher;
    if (this.#hasBelievedCursor || !etag || (keys.receiptIn(etag)?.timelines[0] ?? 0) !== timeline) return;
    if (!hasJustResumed(await readCounters(store.db))) return;
    await noticeLoss(store, timeline, 'a guard has read further in the feed');
    this.#hasBelievedCursor = true;
    await watcher.sync();
  }
}
