import type { Database } from '@keyturn/service/database/open';
import type { Change } from '../storage/change.js';
import { insertRows } from '../storage/sql.js';

const KEPT_MS = 3_600_000;
const MAX_CHANGES = 1000;

/** Tells running servers to load this client again. */
export async function touchClient({ db, counters, latestMs, touch }: Change, clientId: string): Promise<void> {
  const previous = counters.clients;
  await touch('clients');
  await insertRows(db, 'clientChanges', [
    { version: counters.clients, previous, clientId, expiresAtMs: latestMs + KEPT_MS },
  ]);
}

/** The clients that changed between two versions. Nothing if the log does not account for every step. */
export async function changedClientIds(db: Database, from: number, to: number): Promise<string[] | undefined> {
  const rows: { version: number; previous: number; clientId: string }[] = await db('clientChanges')
    .whereBetween('version', [from + 1, to])
    .orderBy('version')
    .limit(MAX_CHANGES);
  const isWhole =
    rows.at(-1)?.version === to && rows.every(({ previous }, index) => previous === (rows[index - 1]?.version ?? from));
  return isWhole ? [...new Set(rows.map(({ clientId }) => clientId))] : undefined;
}
