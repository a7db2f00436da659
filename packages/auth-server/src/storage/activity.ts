import { readAside } from '@keyturn/service/database/aside';
import { Sightings } from './sightings.js';
import { insertRows } from './sql.js';
import type { Store } from './store.js';

export const BUCKET_MS = 300_000;
export const ACTIVITY_RETENTION_MS = 7 * 86_400_000;

/** Things that are counted beside the grants, to show how far a move from Spring has come. */
export const MIGRATION_KINDS = ['legacy-refresh-token', 'legacy-access-token', 'query-string'] as const;

interface ActivityRow {
  id: string;
  atMs: number;
  clientId: string;
  kind: string;
  granted: number;
  refused: number;
}

/** Counts by client and kind in five-minute buckets, summed over all servers. */
export class Activity {
  readonly sightings = new Sightings();
  #rows = new Map<string, ActivityRow>();

  constructor(private readonly store: Store) {}

  /** `clientId` must be a real client's or empty, and `kind` from a fixed set. */
  count(clientId: string, kind: string, result: 'granted' | 'refused' = 'granted'): void {
    const atMs = Math.floor(this.store.now() / BUCKET_MS) * BUCKET_MS;
    const id = `${atMs} ${kind} ${clientId}`;
    const row = this.#rows.get(id) ?? { id, atMs, clientId, kind, granted: 0, refused: 0 };
    row[result]++;
    this.#rows.set(id, row);
    if (result === 'granted' && !MIGRATION_KINDS.some((other) => other === kind)) this.sightings.grant(clientId);
  }

  async flush(): Promise<void> {
    // Sorted, so that two servers lock rows in the same order.
    const rows = [...this.#rows.values()].sort((a, b) => (a.id < b.id ? -1 : 1));
    this.#rows = new Map();
    const add = 'granted = activity.granted + excluded.granted, refused = activity.refused + excluded.refused';
    await insertRows(this.store.db, 'activity', rows, `on conflict (id) do update set ${add}`);
  }
}

export async function clientsUsing(
  { db }: Store,
  kinds: readonly string[],
): Promise<{ clientId: string; count: number }[]> {
  const query = db('activity')
    .whereIn('kind', kinds)
    .where('granted', '>', 0)
    .groupBy('clientId')
    .orderBy('clientId')
    .select('clientId')
    .sum({ count: 'granted' });
  const rows = await readAside<{ clientId: string; count: unknown }>(db, query);
  return rows.map(({ clientId, count }) => ({ clientId, count: Number(count) }));
}

export async function grantsOverTime(
  { db, now }: Store,
  spanMs: number,
): Promise<Pick<ActivityRow, 'atMs' | 'granted' | 'refused'>[]> {
  const lastMs = Math.floor(now() / BUCKET_MS) * BUCKET_MS;
  const query = db('activity')
    .whereNotIn('kind', MIGRATION_KINDS)
    .where('atMs', '>', lastMs - spanMs)
    .groupBy('atMs')
    .select('atMs')
    .sum({ granted: 'granted', refused: 'refused' });
  const rows = await readAside<ActivityRow>(db, query);
  return Array.from({ length: spanMs / BUCKET_MS }, (_, index) => {
    const atMs = lastMs - spanMs + (index + 1) * BUCKET_MS;
    const row = rows.find((found) => found.atMs === atMs);
    return { atMs, granted: Number(row?.granted ?? 0), refused: Number(row?.refused ?? 0) };
  });
}
