import type { Database as Sqlite, Statement } from 'better-sqlite3';
import type { Knex } from 'knex';
import { LRUCache } from 'lru-cache';

/** In characters of SQL, which is roughly what a statement's memory follows. */
const CACHE = { maxSize: 100_000, maxEntrySize: 5000, sizeCalculation: (_: Statement, sql: string) => sql.length };

const direct = new WeakMap<Knex, { connection: Sqlite; statements: LRUCache<string, Statement> }>();

export function allowDirectUse(db: Knex, connection: Sqlite): void {
  direct.set(db, { connection, statements: new LRUCache(CACHE) });
}

/**
 * For the few statements on the path of a grant, where knex costs more than the query. SQLite is synchronous, so
 * while no transaction is open, a statement needs no turn in the pool; and it is prepared only once.
 */
export async function rawRows<Row>(db: Knex, sql: string, bindings: readonly Knex.Value[] = []): Promise<Row[]> {
  const { connection, statements } = direct.get(db) ?? {};
  if (!statements || !connection?.open || connection.inTransaction) {
    const result = await db.raw(sql, bindings);
    return result.rows ?? result;
  }
  let statement = statements.get(sql);
  if (!statement) {
    statement = connection.prepare(sql);
    statements.set(sql, statement);
  }
  if (statement.reader) return statement.all(bindings) as Row[];
  statement.run(bindings);
  return [];
}
