import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from '@keyturn/service/logger';
import { messageOf } from '@keyturn/service/problem';
import { type Addressing, addressingOf } from '../storage/outbox-rows.js';
import type { Store } from '../storage/store.js';
import { type ClaimedRow, claim, dueLanes, type Settlement, settle } from './queue.js';

export const OUTBOX_POLL_MS = 250;
export const GIVE_UP_AFTER_MS = 86_400_000;
/** A message that is old only because no server ran is not given up at its first failure. */
const MIN_ATTEMPTS = 10;
const FIRST_RETRY_MS = 1000;
const LONGEST_RETRY_MS = 600_000;
/** In one process. It bounds the open sockets. */
const MAX_BUSY_LANES = 64;
/** After this, a lane with a long backlog makes room for those that wait. */
const TURN_MS = 5000;
const CLOSE_WAIT_MS = 10_000;

export type Attempt =
  | { outcome: 'delivered' }
  /** There is no longer anyone to send it to. */
  | { outcome: 'dropped' }
  /** Nothing went wrong, and there is more to do. */
  | { outcome: 'unfinished'; afterMs: number }
  /** `cause` is stored and shown to operators, so it must quote neither the message nor the answer. */
  | { outcome: 'failed'; cause: string; isFinal?: boolean };

export interface Message<Payload> {
  recipient: string;
  payload: Payload;
  ageMs: number;
  isFirstAttempt: boolean;
}

/** Sends the messages of one kind. It may be given a message again, if a server dies before it has noted the result. */
export interface Sender<Payload = unknown> {
  /** For one recipient, in one process. */
  atOnce: number;
  giveUpAfterMs?: number;
  /** For attempts that may take longer than the usual lease. */
  leaseMs?: number;
  send(message: Message<Payload>): Promise<Attempt>;
}

export type AttemptResult = Attempt['outcome'] | 'abandoned';

interface Attempted extends Settlement {
  result: AttemptResult;
}

/** Sends what committed transactions have queued. Any number of servers can do so at once. */
export class Outbox {
  readonly #turns = new Map<string, Promise<void>>();
  /** By lane: the failure that was last logged. */
  readonly #logged = new Map<string, string>();
  readonly #listeners: ((addressing: Addressing, result: AttemptResult) => void)[] = [];
  #lastLane = '';
  #isClosed = false;

  constructor(
    private readonly store: Store,
    private readonly senders: Readonly<Record<string, Sender>>,
    private readonly logger?: Logger,
  ) {}

  onAttempt(listener: (addressing: Addressing, result: AttemptResult) => void): void {
    this.#listeners.push(listener);
  }

  /** Starts on the lanes that have something due, and waits for no recipient. */
  async poll(): Promise<void> {
    const lanes = await this.#dueLanes();
    // When there is not room for all, the next poll goes on where this one stopped.
    const next = lanes.findIndex((lane) => lane > this.#lastLane);
    for (const lane of next > 0 ? [...lanes.slice(next), ...lanes.slice(0, next)] : lanes) {
      if (this.#isClosed || this.#turns.size >= MAX_BUSY_LANES) return;
      if (this.#turns.has(lane)) continue;
      this.#lastLane = lane;
      const turn = this.#takeTurn(lane).catch((error: unknown) => this.#log(lane, messageOf(error)));
      this.#turns.set(
        lane,
        turn.finally(() => this.#turns.delete(lane)),
      );
    }
  }

  /** One round with no timers: attempts all that is due, and all that becomes due by that, and waits for the results. */
  async deliverDue(): Promise<void> {
    while (!this.#isClosed) {
      await Promise.all(this.#turns.values());
      const lanes = await this.#dueLanes();
      if (lanes.length === 0 && this.#turns.size === 0) return;
      for (const lane of lanes) await this.#takeTurn(lane);
    }
  }

  /** Lets the attempts in flight finish, so that no other server repeats them. A stalled one is left to its lease. */
  async close(): Promise<void> {
    this.#isClosed = true;
    await Promise.race([Promise.all(this.#turns.values()), sleep(CLOSE_WAIT_MS, undefined, { ref: false })]);
  }

  /** During an upgrade, a newer server may queue kinds that only it can send. */
  async #dueLanes(): Promise<string[]> {
    return (await dueLanes(this.store)).filter((lane) => Object.hasOwn(this.senders, addressingOf(lane).kind)).sort();
  }

  async #takeTurn(lane: string): Promise<void> {
    const { store } = this;
    const addressing = addressingOf(lane);
    const sender = this.senders[addressing.kind] as Sender;
    const endMs = store.clock.monotonicMs() + TURN_MS;
    while (!this.#isClosed && store.clock.monotonicMs() < endMs) {
      const rows = await claim(store, lane, sender.atOnce, sender.leaseMs);
      if (rows.length === 0) return;
      const attempts = await Promise.all(rows.map((row) => this.#attempt(sender, addressing.recipient, row)));
      await settle(store, attempts);
      for (const { result } of attempts) for (const listener of this.#listeners) listener(addressing, result);
      const failures = attempts.flatMap(({ update }) => update?.failure ?? []);
      this.#log(lane, failures[0]);
      // A recipient that is down gets one batch for each poll, however many messages wait for it.
      if (rows.length < sender.atOnce || failures.length === rows.length) return;
    }
  }

  async #attempt(sender: Sender, recipient: string, row: ClaimedRow): Promise<Attempted> {
    const { clock } = this.store;
    const ageMs = clock.uptimeMs() - row.queuedAtUptimeMs;
    const attempt = await sender
      .send({ recipient, payload: JSON.parse(row.payload), ageMs, isFirstAttempt: row.attempts === 1 })
      .catch((error: unknown): Attempt => ({ outcome: 'failed', cause: `Keyturn failed: ${messageOf(error)}` }));
    const result = attempt.outcome;
    if (attempt.outcome === 'unfinished')
      return { row, result, update: { dueAtUptimeMs: clock.uptimeMs() + attempt.afterMs, failure: null } };
    if (attempt.outcome !== 'failed') return { row, result };
    const failure = attempt.cause;
    const isTooOld = ageMs >= (sender.giveUpAfterMs ?? GIVE_UP_AFTER_MS) && row.attempts >= MIN_ATTEMPTS;
    if (attempt.isFinal || isTooOld)
      return { row, result: 'abandoned', update: { dueAtUptimeMs: null, failure, abandonedAtMs: clock.latestMs() } };
    const pauseMs = Math.min(FIRST_RETRY_MS * 2 ** (row.attempts - 1), LONGEST_RETRY_MS);
    return { row, result, update: { dueAtUptimeMs: clock.uptimeMs() + pauseMs, failure } };
  }

  /** One line when a lane begins to fail or fails otherwise, and one when it works again. */
  #log(lane: string, cause: string | undefined): void {
    if (this.#logged.get(lane) === cause) return;
    if (cause === undefined) {
      this.#logged.delete(lane);
      this.logger?.info(addressingOf(lane), 'the outbox delivers again');
    } else {
      this.#logged.set(lane, cause);
      this.logger?.warn({ ...addressingOf(lane), cause }, 'the outbox cannot deliver; run keyturn doctor');
    }
  }
}
