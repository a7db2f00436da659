import type { Knex } from 'knex';
import { unavailable } from '../problem.js';
import { SqliteLog } from './sqlite-log.js';
import { SqliteThread } from './sqlite-thread.js';
import { Turns } from './turns.js';

export const MAX_WAITING_READS = 16;
export const POSTGRES_CONNECTIONS_ASIDE = 2;

interface Aside {
  turns: Turns;
  read(sql: string, bindings: readonly Knex.Value[]): Promise<unknown[]>;
  log?: SqliteLog;
}

const asides = new WeakMap<Knex, Aside>();

function attach(db: Knex, aside: Aside, close: () => unknown): void {
  asides.set(db, aside);
  db.client.pool.on('poolDestroyRequest', () => {
    asides.delete(db);
    void aside.turns.take(async () => close()).catch(() => {});
  });
}

/** One read at a time: reads that always overlap would keep SQLite from ever starting its write-ahead log again. */
export function setAsideSqlite(db: Knex, file: string): void {
  const [thread, turns] = [new SqliteThread(), new Turns(1)];
  const read: Aside['read'] = (sql, bindings) => thread.run({ file, sql, bindings, readonly: true });
  const log = new SqliteLog(db, turns, (sql) => thread.run({ file, sql, bindings: [], readonly: false }));
  attach(db, { turns, read, log }, () => thread.stop());
}

/** `pool` is a second one, for the same database. */
export function setAsidePostgres(db: Knex, pool: Knex, timeoutMs: number): void {
  // Set for each transaction, because PgBouncer keeps no setting of a connection. One read takes one core at most.
  const limits = `set local statement_timeout = ${timeoutMs}; set local max_parallel_workers_per_gather = 0`;
  const read: Aside['read'] = (sql, bindings) =>
    pool.transaction(
      async (trx) => {
        await trx.raw(limits);
        return (await trx.raw(sql, bindings)).rows;
      },
      { readOnly: true },
    );
  attach(db, { turns: new Turns(POSTGRES_CONNECTIONS_ASIDE), read }, () => pool.destroy());
}

/**
 * For a read whose cost grows with the data. It takes neither the event loop nor a connection that grants use, and
 * sees all that was committed before the call. Gives rows, so `first` and `pluck` do not apply. Not for transactions.
 */
export async function readAside<Row>(db: Knex, query: Knex.QueryBuilder | Knex.Raw): Promise<Row[]> {
  const aside = asides.get(db);
  if (!aside) throw new Error('A slow read needs an open database, and cannot be part of a transaction');
  if (aside.turns.waiting >= MAX_WAITING_READS) throw unavailable('Too many searches and lists are waiting');
  const { sql, bindings } = query.toSQL();
  return (await aside.turns.take(() => aside.read(sql, bindings))) as Row[];
}

/** A server calls this several times a second. See `SqliteLog`; PostgreSQL needs nothing. */
export async function tendWriteAheadLog(db: Knex): Promise<void> {
  await asides.get(db)?.log?.tend();
}
