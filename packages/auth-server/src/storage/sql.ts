import { type Database, isPostgres } from '@keyturn/service/database/open';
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

/** The cases of a letter that are one character each, or the character alone. */
function casesOf(character: string): string[] {
  const upper = character.toUpperCase();
  const cases = [character, character.toLowerCase(), upper, upper.toLowerCase(), ...(upper === 'Σ' ? 'ς' : '')];
  return [...new Set(cases)].filter((found) => [...found].length === 1);
}

/**
 * A condition that the SQL `expression` has this text in it, or is just that, in any letter case. `lower()` will not do:
 * in SQLite, and in PostgreSQL's C locale, it knows only ASCII.
 */
export function hasText(db: Database, expression: string, text: string, { isWhole = false } = {}): Knex.Raw {
  const patternOf = (literal: (character: string) => string): string =>
    [...text.normalize('NFC')]
      .map((character) => (casesOf(character).length > 1 ? `[${casesOf(character).join('')}]` : literal(character)))
      .join('');
  if (isPostgres(db)) {
    const pattern = patternOf((character) => character.replace(/[\\^$.|?*+()[\]{}]/, '\\$&'));
    return db.raw(`(${expression}) ~ ?`, [isWhole ? `^${pattern}$` : pattern]);
  }
  const pattern = patternOf((character) => character.replace(/[*?[]/, '[$&]'));
  return db.raw(`(${expression}) glob ?`, [isWhole ? pattern : `*${pattern}*`]);
}

/** All that `read` sees is of one moment, while others go on writing. */
export function inSnapshot<Result>(db: Database, read: (db: Database) => Promise<Result>): Promise<Result> {
  return db.transaction(read, isPostgres(db) ? { isolationLevel: 'repeatable read', readOnly: true } : {});
}
