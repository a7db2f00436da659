// Fills a database with copies of real rows. The database makes them, which is many times faster than sending them.
import { isPostgres } from '../packages/service/dist/database/open.js';

export const randomId = (db) => (isPostgres(db) ? 'gen_random_uuid()::text' : 'lower(hex(randomblob(18)))');

/** A table of the numbers from 1 to `count`, in the column `n`. */
export const numbers = (count) =>
  `(with recursive s (n) as (select cast(1 as bigint) union all select n + 1 from s where n < ${count}) select n from s)`;

/** Copies the row that matches `where` once for each row of `source`. `differences` are SQL, by column. */
export async function copyRow(db, table, where, source, differences) {
  const columns = Object.keys(await db(table).where(where).first());
  const values = columns.map((name) => differences[name] ?? `original."${name}"`);
  await db.raw(
    `insert into "${table}" (${columns.map((name) => `"${name}"`)})
     select ${values} from (${db(table).where(where).limit(1)}) as original, ${source} as source`,
  );
}
