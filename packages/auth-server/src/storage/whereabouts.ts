import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { type Database, isPostgres } from '@keyturn/service/database/open';
import { rawRows } from '@keyturn/service/database/statements';
import type { Counters } from './counters.js';
import { digestOf } from './ids.js';

/** What a restore writes as `storageId`. No storage has it. */
export const RESTORED = -1;

// A dump makes new tables. A promoted replica, or a recovery to a point in time, begins a WAL timeline.
const POSTGRES_STORAGE = `select 'counters'::regclass::oid::text, substr(pg_walfile_name(pg_current_wal_lsn()), 1, 8),
  (select oid::text from pg_database where datname = current_database()) as database,
  (select system_identifier::text from pg_control_system())`;

const withoutWal = new WeakSet<object>();

const fileOf = (db: Database): string => db.client.config.connection.filename;
const markOf = (db: Database): string => `${fileOf(db)}-mark`;

/** Some hosted services refuse these functions. Call it outside a transaction, which a refusal would abort. */
export async function probeStorage(db: Database): Promise<void> {
  if (!isPostgres(db)) return;
  await rawRows(db, POSTGRES_STORAGE).catch((error: { code?: string }) => {
    if (!/^(0A|42)/.test(error.code ?? '')) throw error;
    withoutWal.add(db.client.config);
  });
}

/** A number that a copy of the database does not share with its original. */
export async function storageIdOf(db: Database): Promise<number> {
  let facts: unknown;
  if (isPostgres(db))
    facts = await rawRows(db, withoutWal.has(db.client.config) ? "select 'counters'::regclass::oid" : POSTGRES_STORAGE);
  else {
    const { ino, birthtimeMs } = statSync(fileOf(db));
    facts = [ino, birthtimeMs];
  }
  return Number.parseInt(digestOf(JSON.stringify(facts)).slice(0, 12), 16);
}

/** Copying over an SQLite file leaves it the same file. So the feed's position is also kept beside it. */
export function writeMark(db: Database, { revocations }: Counters): void {
  if (isPostgres(db)) return;
  try {
    writeFileSync(markOf(db), String(revocations), { mode: 0o600 });
  } catch {
    // The change has been committed, and must not be reported as failed because a disk is full.
  }
}

/** Read it before the counters: it is written after them. */
export function readMark(db: Database): number {
  if (isPostgres(db) || !statSync(markOf(db), { throwIfNoEntry: false })) return 0;
  return Number(readFileSync(markOf(db), 'utf8'));
}
