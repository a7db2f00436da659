import { setTimeout as sleep } from 'node:timers/promises';
import { isPostgres } from '@keyturn/service/database/open';
import { conflict } from '@keyturn/service/problem';
import { type AuditedStore, type Change, change } from './change.js';
import type { Counters } from './counters.js';

const LEASE_MS = 10_000;
const RETRY_MS = 500;
/** SQLite's busy handler never sleeps longer than it has waited so far, plus 2 ms, nor longer than 100 ms. */
const [GAP_MARGIN_MS, MAX_GAP_MS] = [3, 100];

/**
 * A guess, since the holder's clock or this one may be wrong. A lease that ends further ahead than any holder would
 * write it counts as over. Whoever acts on a no calls `evictImport`, which makes a wrong guess harmless.
 */
export function seemsImporting({ importLeaseMs }: Counters, nowMs: number): boolean {
  return importLeaseMs > nowMs && importLeaseMs <= nowMs + 2 * LEASE_MS;
}

/** If the holder is still alive, it can no longer stage or commit anything. */
export async function evictImport({ counters, set }: Change): Promise<void> {
  await set('importHolder', counters.importHolder + 1);
  await set('importLeaseMs', 0);
}

/** Lets one process at a time write an import, in transactions that leave room for others between them. */
export class ImportLease {
  #holder: number | undefined;
  #restUntilMs = 0;

  constructor(private readonly audited: AuditedStore) {}

  /** `stalledLeaseMs` is a lease that is known not to be renewed. Returns the one that is in the way, if any. */
  #take(stalledLeaseMs?: number): Promise<number | undefined> {
    return this.step(async (work) => {
      const { counters, nowMs } = work;
      if (seemsImporting(counters, nowMs) && counters.importLeaseMs !== stalledLeaseMs) return counters.importLeaseMs;
      await evictImport(work);
      this.#holder = counters.importHolder;
      return undefined;
    });
  }

  async tryAcquire(): Promise<boolean> {
    return (await this.#take()) === undefined;
  }

  /** Waits for as long as the lease of a killed import lasts, by the monotonic clock. */
  async acquire(): Promise<void> {
    const foundLeaseMs = await this.#take();
    if (foundLeaseMs === undefined) return;
    for (const endMs = performance.now() + LEASE_MS; performance.now() < endMs; ) {
      await sleep(RETRY_MS);
      if (await this.tryAcquire()) return;
    }
    if ((await this.#take(foundLeaseMs)) !== undefined)
      throw conflict('Another import is running; wait for it to finish');
  }

  /** One short transaction, which renews the lease if it is still held. `actor` is whom the audit log names. */
  async step<Result>(run: (work: Change) => Promise<Result>, actor = this.audited.actor): Promise<Result> {
    const restMs = this.#restUntilMs - performance.now();
    if (restMs > 0) await sleep(restMs);
    const startMs = performance.now();
    const result = await change({ ...this.audited, actor }, async (work) => {
      const result = await run(work);
      if (this.#isHeld(work)) await work.set('importLeaseMs', this.audited.now() + LEASE_MS);
      return result;
    });
    // SQLite has no queue for its write lock, so a waiting server needs a gap to find it free.
    const endMs = performance.now();
    if (!isPostgres(this.audited.db)) this.#restUntilMs = endMs + Math.min(endMs - startMs, MAX_GAP_MS) + GAP_MARGIN_MS;
    return result;
  }

  /** A step that only the holder may take. */
  exclusiveStep<Result>(run: (work: Change) => Promise<Result>): Promise<Result> {
    return this.step((work) => {
      if (this.#isHeld(work)) return run(work);
      throw conflict(
        'Another import has taken over, or a user was added under a name in this one; nothing was imported by this one',
      );
    });
  }

  /** Never fails: a lease that cannot be given back runs out. */
  async release(): Promise<void> {
    await this.step(async (work) => this.#isHeld(work) && evictImport(work)).catch(() => {});
  }

  #isHeld({ counters }: Change): boolean {
    return counters.importHolder === this.#holder;
  }
}
