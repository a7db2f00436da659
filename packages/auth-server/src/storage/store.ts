import { createHash, randomUUID } from 'node:crypto';
import type { Database } from '@keyturn/service/database/open';
import { rawRows } from '@keyturn/service/database/statements';
import type { Knex } from 'knex';

export { type Database, rawRows };

export interface Store {
  db: Database;
  now(): number;
}

export interface Counters {
  /** Locked first by every change, so that changes commit one at a time. */
  turn: number;
  /** Versions that servers poll. */
  clients: number;
  keys: number;
  /** The last position in the revocation log. */
  revocations: number;
  /** The last import that finished. Users of a later one are not visible yet. */
  imports: number;
  importLeaseMs: number;
  /** Tokens issued under lifetimes that have since been shortened expire by these times. */
  accessFloorMs: number;
  refreshFloorMs: number;
  /** The key settings of the server that started last. Commands follow them too. */
  keyPropagationMs: number;
  keyRotationMs: number;
  /** Copies of the JWKS handed out under a longer propagation time are good until then. */
  keysCachedUntilMs: number;
  /** When a server last wrote its heartbeat, and the last gap between two. */
  aliveAtMs: number;
  downFromMs: number;
  downToMs: number;
}

export async function readCounters(db: Database): Promise<Counters> {
  const rows = await rawRows<{ name: keyof Counters; value: number }>(db, 'select name, value from counters');
  const counters = {} as Counters;
  for (const { name, value } of rows) counters[name] = value;
  return counters;
}

export async function setCounter(db: Database, name: keyof Counters, value: number): Promise<void> {
  await db('counters').where({ name }).update({ value });
}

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

export const newId: () => string = randomUUID;

export function digestOf(text: string): string {
  return createHash('sha256').update(text).digest('hex');
}

export function isoTime(ms: number | null | undefined): string | null {
  return ms === null || ms === undefined ? null : new Date(ms).toISOString();
}

export interface Page<Item> {
  items: Item[];
  /** Pass it as `after` for the next page. */
  next: string | null;
}

export interface PageRequest {
  after?: string | undefined;
  limit: number;
}

/** Makes a page of up to `limit + 1` rows. */
export function pageOf<Row, Item>(
  rows: Row[],
  limit: number,
  cursor: (row: Row) => string,
  view: (row: Row) => Item,
): Page<Item> {
  const last = rows.length > limit ? rows[limit - 1] : undefined;
  return { items: rows.slice(0, limit).map(view), next: last === undefined ? null : cursor(last) };
}
