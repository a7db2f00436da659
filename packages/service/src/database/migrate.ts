import { statSync } from 'node:fs';
import type { Knex } from 'knex';
import { codeOf, invalid, messageOf, Problem } from '../problem.js';
import { postgresReasonOf } from './errors.js';
import { type Database, type DatabaseLocation, isPostgres, openDatabase } from './open.js';
import { createSchemaIfMissing, requireUsableSchema } from './postgres-schema.js';
import { describeConnectionFailure } from './postgres-tls.js';
import { rawRows } from './statements.js';

const MIGRATION_TIMEOUT_MS = 600_000;
const POSTGRES_LOCK = 0x6b657974;

export interface Schema {
  /** The table that records applied migrations. */
  table: string;
  migrations: Readonly<Record<string, (db: Database) => Promise<void>>>;
  /** The tables that the migrations make. */
  tables(): readonly string[];
  /** Of the settings to name when the database cannot be opened. */
  prefix: string;
}

const schemaSetting = ({ prefix }: Schema): string => `${prefix}DATABASE_SCHEMA`;
/** knex makes it, beside the table of migrations. */
const lockTable = ({ table }: Schema): string => `${table}_lock`;

/** From the catalog, because information_schema leaves out what belongs to other roles. */
function presentTables(db: Database): Promise<{ name: string; isReadable: boolean | number }[]> {
  return rawRows(
    db,
    isPostgres(db)
      ? `select relname as name, has_table_privilege(oid, 'select') as "isReadable" from pg_class
         where relnamespace = to_regnamespace(quote_ident(current_schema()))`
      : 'select name, 1 as isReadable from sqlite_master',
  );
}

async function recordedMigrations(db: Database, table: string): Promise<string[]> {
  // Every column, because another program's table of this name need not have `name`.
  const rows: { name?: unknown }[] = await db(table).select();
  return rows.map(({ name }) => String(name)).sort();
}

function takenTables(db: Database, schema: Schema, names: readonly string[]): Problem {
  const wayOut = isPostgres(db)
    ? `Set ${schemaSetting(schema)} to a new schema's name, to keep Keyturn's tables apart, or use an empty database`
    : 'Set KEYTURN_DATA_DIR to another directory';
  return invalid(
    `The database has tables with names that Keyturn needs, and they are not Keyturn's or not this role's: ${names.join(', ')}. Nothing was changed. ${wayOut}`,
  );
}

/** Throws if another program's tables stand where Keyturn's would. */
export async function appliedMigrations(db: Database, schema: Schema): Promise<string[]> {
  const { table, migrations } = schema;
  const present = await presentTables(db);
  const hasRecord = present.some(({ name, isReadable }) => name === table && isReadable);
  const applied = hasRecord ? await recordedMigrations(db, table) : [];
  // The record is made in one transaction with the first migration, so Keyturn's own is never without that.
  if (!applied.includes(Object.keys(migrations)[0] ?? '')) {
    const needed = [...schema.tables(), table, lockTable(schema)];
    const taken = needed.filter((wanted) => present.some(({ name }) => name === wanted));
    if (taken.length > 0) throw takenTables(db, schema, taken.sort());
    return [];
  }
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

/** What only running a migration shows. */
function explained(error: unknown, schema: Schema): unknown {
  const reason = postgresReasonOf(error);
  if (['42P07', '42710'].includes(codeOf(error)))
    return invalid(
      `Cannot migrate, because another program has taken a name that Keyturn needs: ${reason}. Nothing was changed. Rename that, or set ${schemaSetting(schema)} to a new schema's name, and restore a backup there if Keyturn has data`,
    );
  if (['42501', '3F000'].includes(codeOf(error)))
    return invalid(
      `Cannot migrate: ${reason}. Nothing was changed. The role must own Keyturn's tables and have CREATE on their schema. For a new installation, ${schemaSetting(schema)} can name one of its own`,
    );
  return error;
}

/** One transaction holds the lock and every change, so a killed process leaves neither behind. */
async function migrate(db: Database, location: DatabaseLocation, schema: Schema): Promise<void> {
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
    if (await isCurrent(trx, schema)) return;
    if (location.url && location.schema) await createSchemaIfMissing(trx, location.schema, schemaSetting(schema));
    await trx.migrate.latest({ migrationSource, tableName: schema.table }).catch((error: unknown) => {
      throw explained(error, schema);
    });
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
    if (location.url && location.schema) await requireUsableSchema(db, location.schema, schemaSetting(schema));
    await prepare(db);
    return db;
  } catch (error) {
    await db.destroy();
    if (error instanceof Problem) throw error;
    const where = location.url ? `${schema.prefix}DATABASE_URL` : location.file;
    const reason = location.url ? describeConnectionFailure(error) : messageOf(error);
    throw invalid(`${where}: cannot open the database: ${reason}`);
  }
}

export function openMigrated(location: DatabaseLocation, schema: Schema, timeoutMs?: number): Promise<Database> {
  return openWith(location, schema, timeoutMs, async (db) => {
    if (await isCurrent(db, schema)) return;
    const patient = await openDatabase(location, MIGRATION_TIMEOUT_MS);
    await migrate(patient, location, schema).finally(() => patient.destroy());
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
