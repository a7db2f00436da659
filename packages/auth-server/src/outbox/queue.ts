import { readAside } from '@keyturn/service/database/aside';
import { isPostgres } from '@keyturn/service/database/open';
import { rawRows } from '@keyturn/service/database/statements';
import { type Addressing, addressingOf, type OutboxRow } from '../storage/outbox-rows.js';
import type { Store } from '../storage/store.js';

/** Longer than an attempt with all its timeouts. After it, the server that had the message is taken to have died. */
export const LEASE_MS = 30_000;

export type ClaimedRow = Pick<OutboxRow, 'id' | 'payload' | 'queuedAtUptimeMs' | 'attempts'>;

/** What an attempt leaves of a message. With no `update`, nothing. */
export interface Settlement {
  row: ClaimedRow;
  update?: Partial<Pick<OutboxRow, 'dueAtUptimeMs' | 'failure' | 'abandonedAtMs'>>;
}

// It hops along the index from each lane to the next, so its cost does not grow with the messages that wait.
const DUE_LANES = `with recursive lanes (name) as (
    select min(lane) from outbox
    union all select (select min(lane) from outbox where lane > name) from lanes where name is not null)
  select name from lanes where (select min("dueAtUptimeMs") from outbox where lane = name) <= ?`;

export async function dueLanes({ db, clock }: Store): Promise<string[]> {
  return (await rawRows<{ name: string }>(db, DUE_LANES, [clock.uptimeMs()])).map(({ name }) => name);
}

/** Takes a lease on the messages that have been due longest. No other server gets them until it ends. */
export function claim({ db, clock }: Store, lane: string, limit: number, leaseMs = LEASE_MS): Promise<ClaimedRow[]> {
  const uptimeMs = clock.uptimeMs();
  return rawRows<ClaimedRow>(
    db,
    `with due as materialized (
       select id from outbox where lane = ? and "dueAtUptimeMs" <= ? order by "dueAtUptimeMs" limit ?
       ${isPostgres(db) ? 'for update skip locked' : ''})
     update outbox set "dueAtUptimeMs" = ?, attempts = attempts + 1 where id in (select id from due)
     returning id, payload, "queuedAtUptimeMs", attempts`,
    [lane, uptimeMs, limit, uptimeMs + leaseMs],
  );
}

export async function settle({ db: pool }: Store, settlements: readonly Settlement[]): Promise<void> {
  const finished = settlements.filter(({ update }) => !update).map(({ row }) => row.id);
  await pool.transaction(async (db) => {
    if (finished.length > 0) await db('outbox').whereIn('id', finished).delete();
    // If the count has moved on, the lease ran out and the message is another server's.
    for (const { row, update } of settlements)
      if (update) await db('outbox').where({ id: row.id, attempts: row.attempts }).update(update);
  });
}

/** The messages of one lane that last failed for one cause, or have not failed. */
export interface Backlog extends Addressing {
  failure: string | null;
  waiting: number;
  abandoned: number;
}

export async function readBacklogs({ db }: Store): Promise<Backlog[]> {
  const rows = await readAside<Omit<Backlog, keyof Addressing> & { lane: string }>(
    db,
    db('outbox')
      .select('lane', 'failure')
      .count({ waiting: 'dueAtUptimeMs', abandoned: 'abandonedAtMs' })
      .groupBy('lane', 'failure')
      .orderBy(['lane', 'failure']),
  );
  return rows.map(({ lane, ...counts }) => ({ ...addressingOf(lane), ...counts }));
}
