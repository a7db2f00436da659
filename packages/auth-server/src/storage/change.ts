import type { Database } from '@keyturn/service/database/open';
import { type AuditEntry, auditRow } from './audit.js';
import { type Counters, readCounters, setCounter } from './counters.js';
import { insertRows } from './sql.js';
import type { Store } from './store.js';

/** Covers a server that signs from a state up to 5 s old, a slow request, and the guard's clock tolerance. */
export const EXPIRY_MARGIN_MS = 30_000;

/** A store, and whom the audit log names for changes made through it. */
export interface AuditedStore extends Store {
  actor: string;
  address?: string | undefined;
}

export const auditedAsClient = (store: Store, clientId: string, address?: string): AuditedStore => ({
  ...store,
  actor: `client:${clientId}`,
  address,
});

/** One transaction. Changes run one at a time, so what one reads stays true until it commits. */
export interface Change {
  db: Database;
  nowMs: number;
  counters: Counters;
  set(name: keyof Counters, value: number): Promise<void>;
  /** Tells running servers to load these again. */
  touch(name: 'clients' | 'keys'): Promise<void>;
  /** Every token of this kind issued so far, to one client or to any, has expired by then. */
  horizon(use: 'access' | 'refresh', clientId?: string): Promise<number>;
  /** Voids the access tokens that carry this id. */
  revoke(id: string, untilMs: number): Promise<void>;
  audit(event: string, subject: string, detail?: AuditEntry['detail']): Promise<void>;
}

export async function tokenHorizon(
  db: Database,
  counters: Counters,
  nowMs: number,
  use: 'access' | 'refresh',
  clientId?: string,
): Promise<number> {
  const row = await db('clients')
    .where(clientId === undefined ? {} : { id: clientId })
    .max({ ttlMs: `${use}TtlMs` })
    .first();
  return Math.max(counters[`${use}FloorMs`], nowMs + (row?.ttlMs ?? 0)) + EXPIRY_MARGIN_MS;
}

export function change<Result>(
  { db: pool, now, actor, address }: AuditedStore,
  work: (change: Change) => Promise<Result>,
): Promise<Result> {
  return pool.transaction(async (db) => {
    await db('counters').where({ name: 'turn' }).increment('value');
    const counters = await readCounters(db);
    const nowMs = now();
    const set = (name: keyof Counters, value: number): Promise<void> => {
      counters[name] = value;
      return setCounter(db, name, value);
    };
    // Taken under the lock, so positions commit in order and a cursor skips none. They also follow the clock, so
    // a database restored from a backup does not hand out positions that guards have already passed.
    const advance = (name: keyof Counters): Promise<void> => set(name, Math.max(counters[name] + 1, nowMs));
    return work({
      db,
      nowMs,
      counters,
      set,
      touch: advance,
      horizon: (use, clientId) => tokenHorizon(db, counters, nowMs, use, clientId),
      async revoke(id, expiresAtMs) {
        await advance('revocations');
        await db('revocations').insert({ position: counters.revocations, id, expiresAtMs });
      },
      audit: (event, subject, detail) =>
        insertRows(db, 'audit', [auditRow({ event, actor, subject, address, detail }, nowMs)]),
    });
  });
}
