import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import { query } from './databases.js';

/** Runs a statement on a site's database, without Keyturn. */
export async function runSql({ env }, sql) {
  if (env.KEYTURN_DATABASE_URL) return query(env.KEYTURN_DATABASE_URL, sql);
  const sqlite = new Sqlite(join(env.KEYTURN_DATA_DIR, 'keyturn.db'));
  const statement = sqlite.prepare(sql);
  const rows = statement.reader ? statement.all() : statement.run();
  sqlite.close();
  return rows;
}

/** Every row of every table. */
export async function contentsOf(site) {
  const tables = site.env.KEYTURN_DATABASE_URL
    ? "select tablename as name from pg_tables where schemaname = 'public'"
    : "select name from sqlite_master where type = 'table'";
  const contents = {};
  for (const { name } of await runSql(site, tables))
    contents[name] = await runSql(site, `select * from "${name}" order by 1`);
  return contents;
}
