import { createHmac } from 'node:crypto';
import type { Database } from '@keyturn/service/database/open';
import { isPostgres } from '@keyturn/service/database/open';
import { rawRows } from '@keyturn/service/database/statements';
import { isThrottled, throttled, unavailable } from '@keyturn/service/problem';
import ipaddr from 'ipaddr.js';
import type { Vault } from '../keys/vault.js';
import { batched } from '../storage/batch.js';
import { insertRows, placeholders } from '../storage/sql.js';
import type { Store } from '../storage/store.js';

const HOUR_MS = 3_600_000;
const FIRST_DELAY_MS = 5000;
const MAX_DELAY_MS = 900_000;
const MAX_LIFE_MS = HOUR_MS + MAX_DELAY_MS + 60_000;
const MAX_WAITING = 500;

/** One count of failures. Past `most` it either backs off, or blocks for the rest of its hour. */
export interface Limit {
  id: string;
  /** `unlock` clears every count that has this. */
  account: string;
  most: number;
  backsOff: boolean;
}

interface Row {
  id: string;
  account: string;
  failures: number;
  blockedUntilMs: number;
  expiresAtMs: number;
}

/** `neither`: the attempt said nothing about the secret, as when its source was down. */
export type AttemptOutcome = 'success' | 'failure' | 'neither';

function afterFailure(row: Row | undefined, { id, account, most, backsOff }: Limit, nowMs: number): Row {
  const failures = (row?.failures ?? 0) + 1;
  const hourEndsMs = row?.expiresAtMs ?? nowMs + HOUR_MS;
  const untilMs = backsOff ? nowMs + Math.min(FIRST_DELAY_MS * 2 ** (failures - most), MAX_DELAY_MS) : hourEndsMs;
  const blockedUntilMs = failures >= most ? untilMs : 0;
  return {
    id,
    account,
    failures,
    blockedUntilMs,
    expiresAtMs: backsOff ? Math.max(nowMs, blockedUntilMs) + HOUR_MS : hourEndsMs,
  };
}

function refuseIfBlocked(rows: (Row | undefined)[], nowMs: number): void {
  const seconds = Math.ceil(Math.max(...rows.map((row) => (row?.blockedUntilMs ?? 0) - nowMs)) / 1000);
  if (seconds > 0) throw throttled(`Too many attempts; try again in ${seconds} s`, seconds);
}

/** An IPv6 customer has a whole /64 to choose from. */
export function networkOf(address: string): string {
  if (!ipaddr.IPv6.isValid(address)) return address;
  return ipaddr.IPv6.parse(address)
    .parts.slice(0, 4)
    .map((group) => group.toString(16))
    .join(':');
}

/**
 * Counts failures in the database, where every server sees them. A success with a clean record writes nothing. Its
 * times are steady ones, so that no clock can lift a block or lengthen it.
 */
export class Throttle {
  readonly #turns = new Map<string, { running: number; waiting: (() => void)[] }>();
  readonly #read: (limits: readonly Limit[]) => Promise<(Row | undefined)[]>;

  constructor(
    private readonly store: Store,
    private readonly vault: Vault,
  ) {
    this.#read = batched(async (batch) => {
      const rows = await this.#rows(store.db, batch.flat());
      return batch.map((limits) => limits.map(({ id }) => rows.get(id)));
    });
  }

  /** Names are stored as keyed digests, because people type passwords into the name field. */
  digest(text: string): string {
    return createHmac('sha256', this.vault.derive('throttle')).update(text).digest('base64url').slice(0, 22);
  }

  async #rows(db: Database, limits: readonly Limit[], suffix = ''): Promise<Map<string, Row>> {
    const ids = [...new Set(limits.map(({ id }) => id))];
    const rows = await rawRows<Row>(
      db,
      `select * from throttles where id in (${placeholders(ids.length)}) ${suffix}`,
      ids,
    );
    const nowMs = this.store.clock.steadyMs();
    // One that would last longer than any can was written by a clock that has since been found wrong.
    const isLive = ({ expiresAtMs }: Row): boolean => expiresAtMs > nowMs && expiresAtMs < nowMs + MAX_LIFE_MS;
    return new Map(rows.filter(isLive).map((row) => [row.id, row]));
  }

  /** Throws 429 if one of the limits blocks, and counts nothing. */
  async requireOpen(limits: readonly Limit[]): Promise<void> {
    refuseIfBlocked(await this.#read(limits), this.store.clock.steadyMs());
  }

  /**
   * Runs `check` unless a limit blocks it. The limits are looked at again afterwards, so of many guesses at once,
   * on any number of servers, only as many learn their result as the limits allow. A success clears the first limit.
   */
  async attempt<Result>(
    limits: readonly [Limit, ...Limit[]],
    check: () => Promise<[AttemptOutcome, Result]>,
  ): Promise<Result> {
    const [{ id }] = limits;
    const turn = this.#turns.get(id) ?? { running: 0, waiting: [] };
    this.#turns.set(id, turn);
    try {
      // No more checks run at once than failures are left, so a burst does not reach the directory either.
      for (;;) {
        const place = ++turn.running;
        const rows = await this.#read(limits);
        refuseIfBlocked(rows, this.store.clock.steadyMs());
        if (place <= Math.max(1, limits[0].most - (rows[0]?.failures ?? 0))) break;
        if (turn.waiting.length >= MAX_WAITING) throw unavailable('Too many attempts for this account are waiting');
        if (--turn.running > 0) await new Promise<void>((resolve) => turn.waiting.push(resolve));
      }
      const [mark, result] = await check();
      if (mark === 'failure') await this.count(limits);
      else {
        const rows = await this.#read(limits);
        refuseIfBlocked(rows, this.store.clock.steadyMs());
        if (mark === 'success' && rows[0]) await this.store.db('throttles').where({ id }).delete();
      }
      return result;
    } finally {
      turn.running--;
      // A success clears the count, which makes room for more checks at once. Waking one waiter for each check that
      // ends would never use that room, so two are woken; one that finds no room waits again.
      const woken = turn.waiting.splice(0, 2);
      for (const wake of woken) wake();
      if (turn.running === 0 && woken.length === 0) this.#turns.delete(id);
    }
  }

  /** As `count`, for work that is left undone instead of refused. */
  admits(limits: readonly Limit[]): Promise<boolean> {
    return this.count(limits).then(
      () => true,
      (error: unknown) => (isThrottled(error) ? false : Promise.reject(error)),
    );
  }

  /** Adds one to each limit, or throws 429 if one of them already blocks. */
  count(limits: readonly Limit[]): Promise<void> {
    const ordered = limits.toSorted((a, b) => (a.id < b.id ? -1 : 1));
    return this.store.db.transaction(async (db) => {
      const blank = ordered.map(({ id, account }) => ({ id, account, failures: 0, blockedUntilMs: 0, expiresAtMs: 0 }));
      await insertRows(db, 'throttles', blank, 'on conflict (id) do update set failures = throttles.failures');
      const rows = await this.#rows(db, ordered, isPostgres(db) ? 'for update' : '');
      const nowMs = this.store.clock.steadyMs();
      refuseIfBlocked([...rows.values()], nowMs);
      const merge = ['failures', 'blockedUntilMs', 'expiresAtMs']
        .map((name) => `"${name}" = excluded."${name}"`)
        .join(', ');
      const counted = ordered.map((limit) => afterFailure(rows.get(limit.id), limit, nowMs));
      await insertRows(db, 'throttles', counted, `on conflict (id) do update set ${merge}`);
    });
  }
}
