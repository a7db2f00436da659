import type { Database } from '@keyturn/service/database/open';
import { rawRows } from '@keyturn/service/database/statements';
import type { Knex } from 'knex';

export function placeholders(count: number, item = '?'): string {
  return Array(count).fill(item).join(',');
}

const quoted = (name: string): string => `"${name.replaceAll('"', '""')}"`;

/** Many rows with the same columns in one statement. knex would write a UNION of SELECTs for SQLite. */
export async function insertRows(db: Database, table: string, rows: readonly object[], suffix = ''): Promise<void> {
  const columns = Object.keys(rows[0] ?? {});
  for (let at = 0; at < rows.length; at += 500) {
    const chunk = rows.slice(at, at + 500) as Record<string, Knex.Value>[];
    const values = placeholders(chunk.length, `(${placeholders(columns.length)})`);
    const bindings = chunk.flatMap((row) => columns.map((name) => row[name] ?? null));
    await rawRows(db, `insert into ${quoted(table)} (${columns.map(quoted)}) values ${values} ${suffix}`, bindings);
  }
}

/** A `like ? escape '!'` pattern that finds the text as it is. */
export function containing(text: string): string {
  return `%${text.replace(/[!%_]/g, '!$&')}%`;
}
