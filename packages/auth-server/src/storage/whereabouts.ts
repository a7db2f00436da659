import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { type Database, isPostgres } from '@keyturn/service/database/open';
import { rawRows } from '@keyturn/service/database/statements';
import { codeOf } from '@keyturn/service/problem';
import { z } from 'zod';
import type { Counters } from './counters.js';
import { digestOf } from './ids.js';

/** What a restore writes as `storageId`. No storage has it. */
export const RESTORED = -1;

/** Numbers that a copy of the database does not share with its original. 0 is one that cannot be read. */
export type Whereabouts = Pick<Counters, 'storageId' | 'clusterId' | 'walTimeline'>;

const POSTGRES_FACTS: Record<keyof Whereabouts, string> = {
  // A dump makes new tables, and a template a new database.
  storageId: "select 'counters'::regclass::oid || ' ' || oid from pg_database where datname = current_database()",
  clusterId: 'select system_identifier::text from pg_control_system()',
  // It changes when a replica is promoted, and in a recovery to a point in time. A standby has none.
  walTimeline: 'select substr(pg_walfile_name(pg_current_wal_lsn()), 1, 8) where not pg_is_in_recovery()',
};

/** By pool: the query for the facts that its role may read. */
const queries = new WeakMap<object, string>();

const fileOf = (db: Database): string => db.client.config.connection.filename;
const markOf = (db: Database): string => `${fileOf(db)}-mark`;
const numberOf = (fact: string | null | undefined): number =>
  fact ? Number.parseInt(digestOf(fact).slice(0, 12), 16) : 0;

/** Hosted services refuse some of the functions. Call it first, and outside a transaction, which that would abort. */
export async function probeStorage(db: Database): Promise<void> {
  if (!isPostgres(db)) return;
  const columns: string[] = [];
  for (const [name, sql] of Object.entries(POSTGRES_FACTS)) {
    try {
      await rawRows(db, sql);
      columns.push(`(${sql}) as "${name}"`);
    } catch (error) {
      if (!/^(0A|42)/.test(codeOf(error))) throw error;
    }
  }
  queries.set(db.client.config, `select ${columns}`);
}

export async function whereaboutsOf(db: Database): Promise<Whereabouts> {
  if (!isPostgres(db)) {
    const { ino, birthtimeMs } = statSync(fileOf(db));
    return { storageId: numberOf(`${ino} ${birthtimeMs}`), clusterId: 0, walTimeline: 0 };
  }
  const [facts] = await rawRows<Partial<Record<string, string>>>(db, queries.get(db.client.config) as string);
  return {
    storageId: numberOf(facts?.storageId),
    clusterId: numberOf(facts?.clusterId),
    walTimeline: numberOf(facts?.walTimeline),
  };
}

export async function isStandby(db: Database): Promise<boolean> {
  return isPostgres(db) && (await rawRows(db, 'select 1 where pg_is_in_recovery()')).length > 0;
}

/** The facts that can be read, and are not the stored ones. */
export function unstoredFacts(stored: Whereabouts, found: Whereabouts): (keyof Whereabouts)[] {
  const names = Object.keys(POSTGRES_FACTS) as (keyof Whereabouts)[];
  return names.filter((name) => found[name] !== 0 && found[name] !== stored[name]);
}

/** How far a database has come. Within one timeline, `progress` grows with every heartbeat and revocation. */
const MARK = z.object({ timeline: z.number(), progress: z.number() });
export type Mark = z.infer<typeof MARK>;

export const progressOf = ({ revocations, uptimeMs }: Counters): number => revocations + uptimeMs;

/** Copying over an SQLite file leaves it the same file. So its progress is also kept beside it. */
export function writeMark(db: Database, counters: Counters): void {
  if (isPostgres(db)) return;
  try {
    writeFileSync(markOf(db), JSON.stringify({ timeline: counters.timeline, progress: progressOf(counters) }), {
      mode: 0o600,
    });
  } catch {
    // The change has been committed, and must not be reported as failed because a disk is full.
  }
}

/** Read it before the counters: it is written after them. */
export function readMark(db: Database): Mark | undefined {
  try {
    return isPostgres(db) ? undefined : MARK.parse(JSON.parse(readFileSync(markOf(db), 'utf8')));
  } catch {
    // There is none yet, it is being written, or a command that ran as root made it. None of these may stop a server.
    return undefined;
  }
}
