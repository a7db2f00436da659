import { resolve } from 'node:path';
import { print, table, warn } from '@keyturn/service/cli/output';
import { openUnchanged, pendingMigrations } from '@keyturn/service/database/migrate';
import type { Database } from '@keyturn/service/database/open';
import { Problem } from '@keyturn/service/problem';
import { COMMAND_TIMEOUT_MS, servicesOn } from '../assemble.js';
import type { Services } from '../http/services.js';
import { databaseLocation, readSettings, type Settings } from '../settings.js';
import { SCHEMA } from '../storage/migrations.js';
import type { JsonOption } from './command.js';

// For commands that only read. They make no database, migrate none, and work with a role that may not write.

export const NOT_MIGRATED = 'not_migrated';

const notMigrated = (state: string): Problem =>
  new Problem(
    'conflict',
    NOT_MIGRATED,
    `${state}, and this command only reads. If it is the right one, run: keyturn migrate`,
  );

export function noDatabase(settings: Settings): Problem {
  const { url, file } = databaseLocation(settings);
  return notMigrated(
    url
      ? 'The database has none of Keyturn’s tables'
      : `There is no database at ${resolve(file)} (see KEYTURN_DATA_DIR)`,
  );
}

/** Nothing if there is no database yet. It may be of an earlier release. */
export const openAsItIs = (settings: Settings): Promise<Database | undefined> =>
  openUnchanged(databaseLocation(settings), SCHEMA, COMMAND_TIMEOUT_MS);

/** Nothing if there is no database yet. End with `services.store.db.destroy()`. */
export async function openToRead(settings: Settings): Promise<Services | undefined> {
  const db = await openAsItIs(settings);
  if (!db) return undefined;
  try {
    const pending = await pendingMigrations(db, SCHEMA);
    if (pending.length > 0) throw notMigrated(`The database is of an earlier release (it lacks ${pending.join(', ')})`);
    if (!(await db('secrets').first('name'))) throw notMigrated('The database has not been set up to the end');
  } catch (error) {
    await db.destroy();
    throw error;
  }
  return servicesOn(db, settings, { isCommand: true, isReadOnly: true });
}

export async function reading(run: (services: Services) => Promise<void>): Promise<void> {
  const settings = await readSettings(process.env);
  const services = await openToRead(settings);
  if (!services) throw noDatabase(settings);
  await run(services).finally(() => services.store.db.destroy());
}

/** Prints a table. With no database yet it is empty, so that a script can look before it adds the first thing. */
export async function listing<Row extends object>(
  options: JsonOption,
  columns: readonly (keyof Row & string)[],
  read: (services: Services) => Promise<Row[]>,
): Promise<void> {
  const settings = await readSettings(process.env);
  const services = await openToRead(settings);
  if (!services) warn(`Warning: ${noDatabase(settings).message}`);
  const rows = services ? await read(services).finally(() => services.store.db.destroy()) : [];
  print(options, rows, table(rows, columns));
}
