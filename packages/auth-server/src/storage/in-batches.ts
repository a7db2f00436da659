import { setTimeout as sleep } from 'node:timers/promises';
import { readAside } from '@keyturn/service/database/aside';
import type { Database } from '@keyturn/service/database/open';
import type { Knex } from 'knex';

/** For a statement that changes one row for each id. */
export const ROWS_PER_BATCH = 200;
const MIN_PAUSE_MS = 5;

/** What `query` finds now, in the column that it selects as `id`. It takes no lock. */
export async function idsOf(db: Database, query: Knex.QueryBuilder): Promise<string[]> {
  return (await readAside<{ id: string }>(db, query)).map(({ id }) => id);
}

/**
 * For work that would hold the write lock too long in one transaction. Each step commits by itself, so the caller must
 * leave the data sound after any of them.
 */
export async function inBatches<Item>(
  items: readonly Item[],
  size: number,
  step: (batch: Item[], isFirst: boolean) => Promise<unknown>,
): Promise<void> {
  for (let at = 0; at < items.length; at += size) {
    const startMs = performance.now();
    await step(items.slice(at, at + size), at === 0);
    // SQLite has no queue for its write lock. A waiting server tries again the less often, the longer it has waited,
    // so it is sure to find the lock free only in a pause as long as the step.
    await sleep(Math.max(MIN_PAUSE_MS, performance.now() - startMs));
  }
}
