import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { type Database, isPostgres } from '@keyturn/service/database/open';
import { rawRows } from '@keyturn/service/database/statements';
import { codeOf } from '@keyturn/service/problem';
import type { Counters } from './counters.js';
import { digestOf } from './ids.js';

/** What a restore writes as `storageId`. No storage has it. */
export const RESTORED = -1;

// A dump makes new tables, and a template a new database.
const OBJECT_IDS = "select 'counters'::regclass::oid as table, oid from pg_database where datname = current_database()";

/** Some hosted services refuse these. A promoted replica, or a recovery to a point in time, begins a WAL timeline. */
const CLUSTER_FACTS = [
  'select substr(pg_walfile_name(pg_current_wal_lsn()), 1, 8)',
  'select system_identifier::text from pg_control_system()',
];

/** By pool: the query for what its role may read. */
const storageQueries = new WeakMap<object, string>();

const fileOf = (db: Database): string => db.client.config.connection.filename;
const markOf = (db: Database): string => `${fileOf(db)}-mark`;

/** Call it before `storageIdOf`, and outside a transaction, which a refusal would abort. */
export async function probeStorage(db: Database): Promise<void> {
  if (!isPostgres(db)) return;
  const columns = ['ids.*'];
  for (const [index, sql] of CLUSTER_FACTS.entries()) {
    try {
      await rawRows(db, sql);
      columns.push(`(${sql}) as fact${index}`);
    } catch (error) {
      if (!/^(0A|42)/.test(codeOf(error))) throw error;
    }
  }
  storageQueries.set(db.client.config, `select ${columns} from (${OBJECT_IDS}) ids`);
}

/** A number that a copy of the database does not share with its original. */
export async function storageIdOf(db: Database): Promise<number> {
  let facts: unknown;
  if (isPostgres(db)) facts = await rawRows(db, storageQueries.get(db.client.config) as string);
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
