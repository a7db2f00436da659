import { unavailable } from '@keyturn/service/problem';
import { batched } from './batch.js';
import { type Counters, readCounters } from './counters.js';
import { noticeLoss, noticeRestore, noticeTimelines } from './restores.js';
import type { Store } from './store.js';
import { isStandby, unstoredFacts } from './whereabouts.js';

export const POLL_MS = 100;
const STALE_AFTER_MS = 5000;

/** A listener returns this to be called again at the next sync, without failing this one. */
export const TRY_AGAIN = Symbol('try again');

type Watched = 'clients' | 'keys' | 'revocations';

const replaced = (): Error => unavailable('The database has just been replaced');

/** Notices what commands and other servers change, by one small query. */
export class Watcher {
  readonly #listeners: { name: Watched; seen: number | undefined; load(counters: Counters): unknown }[] = [];
  #syncedAtMs = Number.NEGATIVE_INFINITY;
  #last: Counters | undefined;
  #timeline = 0;
  #isInDoubt = true;
  /** A standby can be promoted at any moment, and its connections stay open. */
  #isOnStandby = false;
  /** The pool replaces a lost connection in silence, and the new one may lead to another database. */
  #hasNewConnection = false;

  constructor(private readonly store: Store) {
    store.db.client.pool.on('createSuccess', () => {
      this.#hasNewConnection = true;
    });
  }

  on(name: Watched, load: (counters: Counters) => unknown): void {
    this.#listeners.push({ name, seen: undefined, load });
  }

  /** The timeline of what is in memory. */
  get timeline(): number {
    return this.#timeline;
  }

  /** When it resolves, everything committed before the call is in memory. */
  readonly sync: () => Promise<void> = batched<void, void>(async () => {
    const counters = await this.#read().catch((error: unknown) => {
      this.#isInDoubt = true;
      throw error;
    });
    this.#last = counters;
    this.store.clock.observe(counters);
    for (const listener of this.#listeners) {
      if (listener.seen === counters[listener.name] && counters.timeline === this.#timeline) continue;
      if ((await listener.load(counters)) !== TRY_AGAIN) listener.seen = counters[listener.name];
    }
    this.#timeline = counters.timeline;
    this.#isInDoubt = this.#isOnStandby;
    this.#syncedAtMs = this.store.clock.monotonicMs();
    return [];
  });

  /** The database that answers after an outage may be another, and one that has gone back has lost writes. */
  async #read(): Promise<Counters> {
    const { store } = this;
    const counters = await readCounters(store.db);
    const last = this.#last ?? counters;
    const hasGoneBack = counters.turn < last.turn;
    this.#isInDoubt ||= this.#hasNewConnection || hasGoneBack || counters.storageId !== last.storageId;
    if (!this.#isInDoubt) return counters;
    this.#hasNewConnection = false;
    this.#isOnStandby = await isStandby(store.db);
    await noticeRestore(store);
    if (hasGoneBack && unstoredFacts(last, counters).length === 0 && counters.timeline <= last.timeline)
      await noticeLoss(store, counters.timeline, 'it has gone back');
    await noticeTimelines(store, [last.timeline]);
    return readCounters(store.db);
  }

  /** For a grant that has just read the database. After an outage, that may have been a copy that nobody has noticed. */
  async requireSameDatabase(): Promise<void> {
    if (!this.#isInDoubt && !this.#hasNewConnection) return;
    const { timeline } = this;
    await this.sync();
    if (this.#isOnStandby) throw unavailable('The database is a standby');
    if (this.timeline !== timeline) throw replaced();
  }

  /** While another timeline is being loaded, its stamps would go into tokens that name the one before. */
  requireOneTimeline(): void {
    if (this.#last?.timeline !== this.#timeline) throw replaced();
  }

  /** Before saying that something is not in a cache, looks at the database: it may have been added a moment ago. */
  async findOrSync<Found>(find: () => Found | undefined): Promise<Found | undefined> {
    return find() ?? this.sync().then(find);
  }

  get staleMs(): number {
    return this.store.clock.monotonicMs() - this.#syncedAtMs;
  }

  /** A server that cannot see the database may hold a retired key or a removed client, so it must not issue. */
  requireFresh(): void {
    if (this.staleMs > STALE_AFTER_MS) throw unavailable('The database is unavailable');
  }
}
