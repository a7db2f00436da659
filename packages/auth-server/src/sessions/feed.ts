import type { KeyCache } from '../keys/cache.js';
import type { Store } from '../storage/store.js';
import type { Watcher } from '../storage/watcher.js';
import type { GuardMemory } from './guard-memory.js';

const PAGE = 5000;
const MAX_WAITING = 2000;

export interface FeedPage {
  /** Pairs of an opaque id and the time, in seconds, after which it can be forgotten. */
  entries: [string, number][];
  cursor: string;
  more: boolean;
  /** The JWKS's ETag, so that guards learn of new and revoked keys at once. */
  keys: string;
  /** In seconds: it is surely this late. A guard forgets no entry by its own clock alone. */
  time: number;
  /** There was no room to hold the request. */
  busy?: true;
}

type Entries = Pick<FeedPage, 'entries' | 'cursor' | 'more'>;

/** Entries stay until their tokens expire, so no cursor is ever too old, and no cursor at all is the snapshot. */
export class Feed {
  #head = 0;
  #closed = false;
  readonly #waiting = new Set<() => void>();
  readonly #queries = new Map<string, Promise<Entries>>();

  constructor(
    private readonly store: Store,
    private readonly keyCache: KeyCache,
    private readonly watcher: Watcher,
    private readonly guards: GuardMemory,
  ) {
    watcher.on('keys', () => this.#wake());
    watcher.on('revocations', (counters) => {
      this.#head = counters.revocations;
      this.#wake();
    });
  }

  get waiting(): number {
    return this.#waiting.size;
  }

  #wake(): void {
    for (const wake of this.#waiting) wake();
  }

  close(): void {
    this.#closed = true;
    this.#wake();
  }

  /** `onAbort` is given a function that ends the wait, for when the caller hangs up. */
  async read(
    request: { cursor: number | undefined; waitMs: number; keys: string | undefined },
    onAbort: (end: () => void) => void,
  ): Promise<FeedPage> {
    const { store, watcher, keyCache, guards } = this;
    const { cursor = 0, waitMs, keys = '' } = request;
    // A snapshot must hold everything acknowledged before it was asked for. And another server may be ahead of this one.
    if (request.cursor === undefined || cursor > this.#head) await watcher.sync();
    await guards.takeReceipt(keys);
    if (cursor > this.#head) await guards.takeCursorPastEnd(keys);
    const wantsWait =
      waitMs > 0 &&
      request.cursor !== undefined &&
      cursor === this.#head &&
      (!keys || keys === keyCache.published.jwks.etag);
    const busy = wantsWait && (this.#closed || this.#waiting.size >= MAX_WAITING);
    if (wantsWait && !busy) {
      await this.#wait(waitMs, onAbort);
      // The database may have been replaced meanwhile.
      await guards.takeReceipt(keys);
    }
    // Otherwise guards would take a server that has lost its database for one with nothing to report.
    watcher.requireFresh();
    const { etag } = keyCache.published.jwks;
    const page =
      cursor === this.#head ? { entries: [], cursor: String(cursor), more: false } : await this.#shared(cursor);
    const time = Math.floor(store.clock.earliestMs() / 1000);
    return { ...page, keys: etag, time, ...(busy && { busy }) };
  }

  #wait(ms: number, onAbort: (end: () => void) => void): Promise<void> {
    return new Promise((resolve) => {
      const end = (): void => {
        clearTimeout(timer);
        this.#waiting.delete(end);
        resolve();
      };
      const timer = setTimeout(end, ms);
      this.#waiting.add(end);
      onAbort(end);
    });
  }

  /** Guards that are level with each other share one query. */
  #shared(cursor: number): Promise<Entries> {
    const key = `${cursor} ${this.#head}`;
    const query = this.#queries.get(key) ?? this.#query(cursor, this.#head).finally(() => this.#queries.delete(key));
    this.#queries.set(key, query);
    return query;
  }

  async #query(cursor: number, head: number): Promise<Entries> {
    const rows: { position: number; id: string; expiresAtMs: number }[] = await this.store
      .db('revocations')
      .whereBetween('position', [cursor, head])
      .orderBy('position')
      .limit(PAGE + 1);
    // A cursor that is not in this log may be from a history that a restore has lost. Its guard starts over.
    if (cursor > 0 && rows.shift()?.position !== cursor) return this.#query(0, head);
    const more = rows.length >= PAGE;
    const nowMs = this.store.clock.earliestMs();
    return {
      entries: rows.filter((row) => row.expiresAtMs > nowMs).map((row) => [row.id, Math.ceil(row.expiresAtMs / 1000)]),
      cursor: String(more ? rows.at(-1)?.position : head),
      more,
    };
  }
}
