import { type Database, isPostgres } from '@keyturn/service/database/open';
import { conflict } from '@keyturn/service/problem';
import { type AuditEntry, type AuditRow, appendAudit, auditRow } from './audit.js';
import type { Clock } from './clock.js';
import { type Counters, readCounters, setCounters } from './counters.js';
import { insertRows } from './sql.js';
import type { Store } from './store.js';
import { writeMark } from './whereabouts.js';

/** Covers a server that signs from a state up to 5 s old, a slow request, and the guard's clock tolerance. */
export const EXPIRY_MARGIN_MS = 30_000;

/** A store, and whom the audit log names for changes made through it. */
export interface AuditedStore extends Store {
  actor: string;
  address?: string | undefined;
  /** Runs first in each change, under its lock, and throws to refuse it. */
  precondition?(db: Database): Promise<void>;
}

export const auditedAsClient = (store: Store, clientId: string, address?: string): AuditedStore => ({
  ...store,
  actor: `client:${clientId}`,
  address,
});

export const auditedAsUser = (store: Store, { username }: { username: string }, address: string): AuditedStore => ({
  ...store,
  actor: `user:${username}`,
  address,
});

/** One transaction. Changes run one at a time, so what one reads stays true until it commits. */
export interface Change {
  db: Database;
  nowMs: number;
  /** As the clock's methods of these names. */
  earliestMs: number;
  latestMs: number;
  uptimeMs: number;
  /** No token has been issued at a later time than this, by any server's clock. */
  issuedByMs: number;
  /** The storage can be replaced under an open pool. */
  canMove: boolean;
  counters: Counters;
  set(name: keyof Counters, value: number): Promise<void>;
  /** Tells running servers to load all of these again. */
  touch(name: 'clients' | 'keys'): Promise<void>;
  /** Of one client, or of any. */
  ttlMs(use: 'access' | 'refresh', clientId?: string): Promise<number>;
  /** Every token of this kind issued so far, to one client or to any, has expired by then. */
  horizon(use: 'access' | 'refresh', clientId?: string): Promise<number>;
  /** Voids the access tokens that carry this id. Those of other timelines would carry a form of `root`. */
  revoke(id: string, untilMs: number, root?: string): Promise<void>;
  audit(event: string, subject: string, detail?: AuditEntry['detail']): Promise<void>;
}

export const issuedByMs = (clock: Clock, counters: Counters): number =>
  Math.max(clock.latestMs(), counters.latestClockMs);

async function longestTtlMs(db: Database, use: 'access' | 'refresh', clientId?: string): Promise<number> {
  const row = await db('clients')
    .where(clientId === undefined ? {} : { id: clientId })
    .max({ ttlMs: `${use}TtlMs` })
    .first();
  return row?.ttlMs ?? 0;
}

const horizonOf = (counters: Counters, use: 'access' | 'refresh', lastExpiryMs: number): number =>
  Math.max(counters[`${use}FloorMs`], lastExpiryMs) + EXPIRY_MARGIN_MS;

export async function tokenHorizon(
  db: Database,
  counters: Counters,
  lastIssuedMs: number,
  use: 'access' | 'refresh',
): Promise<number> {
  return horizonOf(counters, use, lastIssuedMs + (await longestTtlMs(db, use)));
}

function changeIn(
  db: Database,
  counters: Counters,
  { clock, now, actor, address }: AuditedStore,
  entries: AuditRow[],
): Change {
  const [nowMs, earliestMs, lastIssuedMs] = [now(), clock.earliestMs(), issuedByMs(clock, counters)];
  const set = (name: keyof Counters, value: number): Promise<void> => {
    counters[name] = value;
    return setCounters(db, { [name]: value });
  };
  // Taken under the lock, so positions commit in order and a cursor skips none. They also follow the clock, so
  // a database restored from a backup does not hand out positions that guards have already passed.
  const advance = (name: keyof Counters): Promise<void> => set(name, Math.max(counters[name] + 1, clock.unsteppedMs()));
  // A change that ends many users' sessions looks for the longest lifetime once, unless it also changes a client.
  const ttls = new Map<string, Promise<number>>();
  const ttlMs: Change['ttlMs'] = (use, clientId) => {
    const key = JSON.stringify([use, clientId, counters.clients]);
    const found = ttls.get(key) ?? longestTtlMs(db, use, clientId);
    ttls.set(key, found);
    return found;
  };
  return {
    db,
    nowMs,
    earliestMs,
    latestMs: clock.latestMs(),
    uptimeMs: clock.uptimeMs(),
    issuedByMs: lastIssuedMs,
    canMove: isPostgres(db),
    counters,
    set,
    touch: advance,
    ttlMs,
    horizon: async (use, clientId) => horizonOf(counters, use, lastIssuedMs + (await ttlMs(use, clientId))),
    async revoke(id, expiresAtMs, root) {
      await advance('revocations');
      const { revocations: position, timeline } = counters;
      await insertRows(db, 'revocations', [{ position, id, expiresAtMs, root, timeline }]);
    },
    async audit(event, subject, detail) {
      entries.push(auditRow({ event, actor, subject, address, detail }, nowMs));
    },
  };
}

export async function change<Result>(
  audited: AuditedStore,
  work: (change: Change) => Promise<Result>,
): Promise<Result> {
  if (audited.isReadOnly) throw conflict('This would change the database, and the command only reads it');
  const { result, counters, hasRevoked } = await audited.db.transaction(async (db) => {
    await db('counters').where({ name: 'turn' }).increment('value');
    const counters = await readCounters(db);
    const head = counters.revocations;
    audited.clock.observe(counters);
    await audited.precondition?.(db);
    const entries: AuditRow[] = [];
    const result = await work(changeIn(db, counters, audited, entries));
    await appendAudit(db, audited.clock, entries);
    return { result, counters, hasRevoked: counters.revocations !== head };
  });
  if (hasRevoked) writeMark(audited.db, counters);
  return result;
}
