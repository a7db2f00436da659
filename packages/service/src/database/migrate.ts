import { statSync } from 'node:fs';
import type { Knex } from 'knex';
import { codeOf, invalid, messageOf, Problem } from '../problem.js';
import { type Database, type DatabaseLocation, isPostgres, openDatabase } from './open.js';

const MIGRATION_TIMEOUT_MS = 600_000;
const POSTGRES_LOCK = 0x6b657974;

export interface Schema {
  /** The table that records applied migrations. */
  table: string;
  migrations: Readonly<Record<string, (db: Database) => Promise<void>>>;
  /** The setting to name when the database cannot be opened. */
  setting: string;
}

export async function appliedMigrations(db: Database, { table, migrations }: Schema): Promise<string[]> {
  if (!(await db.schema.hasTable(table))) return [];
  const applied: string[] = await db(table).orderBy('name').pluck('name');
  const unknown = applied.find((name) => !Object.hasOwn(migrations, name));
  if (unknown) {
    throw invalid(`The database is from a newer release of Keyturn (it has migration ${unknown}). Upgrade this one`);
  }
  return applied;
}

export async function pendingMigrations(db: Database, schema: Schema): Promise<string[]> {
  const applied = await appliedMigrations(db, schema);
  return Object.keys(schema.migrations).filter((name) => !applied.includes(name));
}

const isCurrent = async (db: Database, schema: Schema): Promise<boolean> =>
  (await pendingMigrations(db, schema)).length === 0;

/** One transaction holds the lock and every change, so a killed process leaves neither behind. */
async function migrate(db: Database, schema: Schema): Promise<void> {
  const migrationSource: Knex.MigrationSource<string> = {
    getMigrations: async () => Object.keys(schema.migrations),
    getMigrationName: (name) => name,
    getMigration: async (name) => ({
      up: schema.migrations[name] as Knex.Migration['up'],
      down: () => Promise.reject(new Error('Migrations do not roll back; restore a backup')),
    }),
  };
  if (!isPostgres(db)) await db.raw('create table if not exists migration_turn (id integer)');
  await db.transaction(async (trx) => {
    await (isPostgres(db)
      ? trx.raw('select pg_advisory_xact_lock(?)', [POSTGRES_LOCK])
      : trx('migration_turn').delete());
    if (!(await isCurrent(trx, schema))) await trx.migrate.latest({ migrationSource, tableName: schema.table });
  });
}

/** `prepare` makes the first queries. If it fails, the database is closed and the error says which one it was. */
async function openWith(
  location: DatabaseLocation,
  schema: Schema,
  timeoutMs: number | undefined,
  prepare: (db: Database) => Promise<unknown>,
): Promise<Database> {
  const db = await openDatabase(location, timeoutMs);
  try {
    await prepare(db);
    return db;
  } catch (error) {
    await db.destroy();
    if (error instanceof Problem) throw error;
    const where = location.url ? schema.setting : location.file;
    throw invalid(`${where}: cannot open the database: ${messageOf(error) || codeOf(error)}`);
  }
}

export function openMigrated(location: DatabaseLocation, schema: Schema, timeoutMs?: number): Promise<Database> {
  return openWith(location, schema, timeoutMs, async (db) => {
    if (await isCurrent(db, schema)) return;
    const patient = await openDatabase(location, MIGRATION_TIMEOUT_MS);
    await migrate(patient, schema).finally(() => patient.destroy());
  });
}

/** Opens the database as it is, to read it. Nothing if there is no such file, or no migration has run. */
export async function openUnchanged(
  location: DatabaseLocation,
  schema: Schema,
  timeoutMs?: number,
): Promise<Database | undefined> {
  if (!location.url && !statSync(location.file, { throwIfNoEntry: false })) return undefined;
  let isBlank = false;
  const db = await openWith(location, schema, timeoutMs, async (db) => {
    if (!isPostgres(db)) await db.raw('pragma query_only = on');
    isBlank = (await appliedMigrations(db, schema)).length === 0;
  });
  if (!isBlank) return db;
  await db.destroy();
  return undefined;
}
