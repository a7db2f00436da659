import type { Database } from '@keyturn/service/database/open';
import { type AuditedStore, change } from '../storage/change.js';
import { digestOf } from '../storage/ids.js';
import { type KeyFetch, MAX_KEY_CALLERS } from '../storage/sightings.js';
import { insertRows } from '../storage/sql.js';
import type { Store } from '../storage/store.js';
import { isoTime } from '../storage/time.js';

const TABLE = 'tokenKeyCallers';
/** Stands for the APIs that read the key from the old server, which Keyturn never sees. */
const OLD_SERVER = 'old-server';
/** A caller that comes again for the same key is written no more often than this. */
const REWRITE_MS = 3_600_000;
const MAX_NAMED = 10;

/** Someone who read `/oauth/token_key`. A Spring API does that once, at its start, and keeps that key. */
export interface KeyCaller {
  id: string;
  /** As the caller gave it; its secret was not checked. */
  clientId: string | null;
  /** Null in a row that stands for callers that are not known one by one. */
  address: string | null;
  kid: string;
  atMs: number;
}

export const holdsLegacyKey = ({ kid }: { kid: string }): boolean => kid.startsWith('legacy-');

export function readKeyCallers(db: Database): Promise<KeyCaller[]> {
  return db<KeyCaller>(TABLE).orderBy([{ column: 'atMs', order: 'desc' }, 'id']);
}

export async function noteOldServerCallers(db: Database, kid: string): Promise<void> {
  await db(TABLE).insert({ id: OLD_SERVER, kid, atMs: 0 }).onConflict('id').merge();
}

export async function dropOldServerCallers(db: Database): Promise<void> {
  await db(TABLE).where({ id: OLD_SERVER }).delete();
}

/** In a full table, newcomers share a row for each kind of key. So strangers can push nobody out, nor hide a warning. */
function changedRows(stored: readonly KeyCaller[], fetches: readonly KeyFetch[], atMs: number): KeyCaller[] {
  const rows = new Map(stored.map((row) => [row.id, row]));
  const changed = new Map<string, KeyCaller>();
  for (const { clientId, address, kid } of fetches) {
    const id = digestOf(JSON.stringify([clientId, address]));
    const row: KeyCaller =
      address !== null && (rows.has(id) || rows.size < MAX_KEY_CALLERS)
        ? { id, clientId, address, kid, atMs }
        : { id: `others-${holdsLegacyKey({ kid }) ? 'legacy' : 'rotating'}`, clientId: null, address: null, kid, atMs };
    const before = rows.get(row.id);
    if (before?.kid === kid && atMs - before.atMs < REWRITE_MS) continue;
    rows.set(row.id, row);
    changed.set(row.id, row);
  }
  return [...changed.values()];
}

/** False if they were all known already. */
export async function recordKeyCallers(store: Store, fetches: readonly KeyFetch[]): Promise<boolean> {
  const news = async (db: Database): Promise<KeyCaller[]> =>
    changedRows(await readKeyCallers(db), fetches, store.now());
  if (fetches.length === 0 || (await news(store.db)).length === 0) return false;
  const update = 'on conflict (id) do update set kid = excluded.kid, "atMs" = excluded."atMs"';
  await change({ ...store, actor: 'server' }, async ({ db }) => insertRows(db, TABLE, await news(db), update));
  return true;
}

/** Those at one address, or all. Returns how many. */
export function forgetKeyCallers(audited: AuditedStore, address: string | undefined): Promise<number> {
  return change(audited, async ({ db, audit }) => {
    const count = await db(TABLE)
      .where(address === undefined ? {} : { address })
      .delete();
    if (count > 0) await audit('key.callers-forgotten', address ?? 'all', { count });
    return count;
  });
}

export function callerName({ id, clientId, address }: KeyCaller): string {
  if (id === OLD_SERVER) return 'any API that read it from the old server';
  if (address === null) return 'more callers than can be listed';
  return clientId === null ? address : `${clientId} (unverified) at ${address}`;
}

export const calledAt = ({ atMs }: KeyCaller): string | null => isoTime(atMs || null);

export function describeKeyCallers(callers: readonly KeyCaller[]): string {
  const named = callers.slice(0, MAX_NAMED).map((caller) => {
    const time = calledAt(caller);
    return `${callerName(caller)} [key ${caller.kid}${time ? `, ${time}` : ''}]`;
  });
  const more = callers.length - named.length;
  return named.join(', ') + (more > 0 ? `, and ${more} more in: keyturn keys callers` : '');
}
