import { closeSync, mkdirSync, openSync } from 'node:fs';
import type { Socket } from 'node:net';
import { dirname, resolve } from 'node:path';
import type { Database as Sqlite } from 'better-sqlite3';
import knex, { type Knex } from 'knex';
import type { Client } from 'pg';
import { codeOf, invalid } from '../problem.js';
import { POSTGRES_CONNECTIONS_ASIDE, setAsidePostgres, setAsideSqlite } from './aside.js';
import { withExplicitSslMode } from './postgres-tls.js';
import { confineToSchema } from './search-path.js';
import { allowDirectUse } from './statements.js';

export type Database = Knex;

export interface DatabaseLocation {
  /** A PostgreSQL URL. Without it, `file` is used. */
  url: string | undefined;
  /** The PostgreSQL schema that holds the tables. Without it, the role's search path decides. */
  schema?: string | undefined;
  file: string;
}

type PostgresConnection = Client & { readyForQuery: boolean; connection: { stream: Socket } };

type PostgresLocation = { url: string; schema: string | undefined };

const SLOW_READ_TIMEOUT_MS = 60_000;

const silent = (): void => {};
const COMMON: Knex.Config = {
  // Otherwise an error's message carries the query's values, and knex prints it.
  compileSqlOnError: false,
  log: { warn: silent, error: silent, deprecate: silent, debug: silent },
};

export function isPostgres(db: Database): boolean {
  return db.client.dialect === 'postgresql';
}

function openSqlite(file: string, timeoutMs: number): Database {
  try {
    mkdirSync(dirname(file), { recursive: true, mode: 0o700 });
    // Exclusive creation: closing a file that SQLite already has open in this process would drop its locks.
    closeSync(openSync(file, 'wx', 0o600));
  } catch (error) {
    const exists = codeOf(error) === 'EEXIST' && (error as NodeJS.ErrnoException).syscall === 'open';
    if (!exists) throw invalid(`KEYTURN_DATA_DIR: cannot write ${file} (${codeOf(error)})`);
  }
  const afterCreate = (connection: Sqlite, done: (error?: unknown) => void): void => {
    try {
      for (const pragma of [
        `busy_timeout = ${timeoutMs}`,
        'journal_mode = WAL',
        'synchronous = FULL',
        'secure_delete = ON',
        // The system caches the file anyway, so memory need not grow with the database.
        'cache_size = -4000',
      ]) {
        connection.pragma(pragma);
      }
      allowDirectUse(db, connection);
      done();
    } catch (error) {
      // Two processes that switch a new file to WAL together do not wait for each other.
      if (codeOf(error) === 'SQLITE_BUSY') setTimeout(afterCreate, 20, connection, done);
      else done(error);
    }
  };
  const db = knex({
    ...COMMON,
    client: 'better-sqlite3',
    connection: { filename: file },
    useNullAsDefault: true,
    pool: { min: 1, max: 1, afterCreate },
  });
  setAsideSqlite(db, resolve(file));
  return db;
}

async function postgresPool(
  { url, schema }: PostgresLocation,
  timeoutMs: number,
  connectMs: number,
  max: number,
): Promise<Database> {
  const { types } = (await import('pg')).default;
  const getTypeParser = (oid: number): unknown => (oid === types.builtins.INT8 ? Number : types.getTypeParser(oid));
  // A frozen server answers nothing, so only the client can time out. Ending the socket also ends any transaction,
  // where pg's query_timeout would hand the connection back to the pool in the middle of one.
  const afterCreate = (client: PostgresConnection, done: (error?: unknown) => void): void => {
    const socket = client.connection.stream;
    socket.setTimeout(timeoutMs).on('timeout', () => {
      if (!client.readyForQuery)
        socket.destroy(Object.assign(new Error('The database timed out'), { code: 'ETIMEDOUT' }));
    });
    if (!schema) done();
    else
      confineToSchema(client, schema).then(done, (error: unknown) => {
        socket.destroy();
        done(error);
      });
  };
  return knex({
    ...COMMON,
    client: 'pg',
    // Stated, so that knex does not ask each new pool's server for it with no timeout.
    version: '13',
    connection: {
      connectionString: withExplicitSslMode(url),
      connectionTimeoutMillis: connectMs,
      types: { getTypeParser },
    },
    acquireConnectionTimeout: connectMs,
    pool: { min: 0, max, afterCreate },
  } as Knex.Config);
}

async function openPostgres(location: PostgresLocation, timeoutMs: number): Promise<Database> {
  const connectMs = Math.min(timeoutMs, 5000);
  const db = await postgresPool(location, timeoutMs, connectMs, 10);
  const aside = await postgresPool(location, SLOW_READ_TIMEOUT_MS, connectMs, POSTGRES_CONNECTIONS_ASIDE);
  setAsidePostgres(db, aside, SLOW_READ_TIMEOUT_MS);
  return db;
}

export async function openDatabase({ url, schema, file }: DatabaseLocation, timeoutMs = 3000): Promise<Database> {
  return url ? openPostgres({ url, schema }, timeoutMs) : openSqlite(file, timeoutMs);
}
