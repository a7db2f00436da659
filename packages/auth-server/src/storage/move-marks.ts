import type { Database } from '@keyturn/service/database/open';
import { insertRows } from './sql.js';

const UNSET = {
  /** The import after which the grants below were given. */
  trafficImport: 0,
  /** The first and the last grant of the current run of traffic, and how many runs there have been. */
  trafficFromMs: 0,
  trafficUntilMs: 0,
  trafficRuns: 0,
  /** The grant at which the traffic had gone on too long to be a test. */
  switchedByMs: 0,
  /** The longest access token lifetime that the old server's clients have had here. */
  oldLifetimeMs: 0,
  /** The latest expiry of an old server's access token that was shown to Keyturn. */
  oldTokensUntilMs: 0,
  /** Tokens that Keyturn signed with the legacy key, for clients that are now unpinned, expire by then. */
  unpinnedUntilMs: 0,
  /** The same, where that key was a secret. */
  secretTokensUntilMs: 0,
};

/** What a move from another server has left to remember. They are rows of `counters`, each 0 until it is written. */
export type MoveMarks = typeof UNSET;

export const NO_TRAFFIC = { trafficFromMs: 0, trafficUntilMs: 0, trafficRuns: 0, switchedByMs: 0 };

export async function readMoveMarks(db: Database): Promise<MoveMarks> {
  const rows: { name: string; value: number }[] = await db('counters').whereIn('name', Object.keys(UNSET));
  return { ...UNSET, ...Object.fromEntries(rows.map(({ name, value }) => [name, value])) };
}

/** Call it inside a `change`, so that servers do not overwrite each other. */
export async function setMoveMarks(db: Database, marks: Partial<MoveMarks>): Promise<void> {
  const rows = Object.entries(marks).map(([name, value]) => ({ name, value }));
  await insertRows(db, 'counters', rows, 'on conflict (name) do update set value = excluded.value');
}
