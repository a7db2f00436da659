import { type Database, isPostgres } from '@keyturn/service/database/open';
import { rawRows } from '@keyturn/service/database/statements';
import { unavailable } from '@keyturn/service/problem';
import type { Counters } from './counters.js';

/** Clocks that differ by no more than this agree. */
export const CLOCK_TOLERANCE_MS = 3000;
/** Tokens from a clock that was further ahead than this stop working before they expire. */
export const MAX_CLOCK_LEAD_MS = 86_400_000;
/** Another server's time is seen only after its commit, which may have waited. */
const PEER_TOLERANCE_MS = 5000;
/** A step is followed only once it has lasted this long. */
const HOLD_MS = 5000;
/** After that it is distrusted for this long. It may be right: a correction, or a machine that slept. */
const DISTRUST_MS = 3_600_000;
/** Uptime runs on for this long after the last heartbeat, and then stands still. */
const MAX_UNRECORDED_MS = 1500;
const MAX_ROUND_TRIP_MS = 1000;

export interface ClockSources {
  systemMs(): number;
  monotonicMs(): number;
  databaseMs(db: Database): Promise<number>;
}

export const REAL_CLOCKS: ClockSources = {
  systemMs: () => Date.now(),
  monotonicMs: () => performance.now(),
  async databaseMs(db) {
    const sql = 'select (extract(epoch from clock_timestamp()) * 1000)::bigint as ms';
    return Number((await rawRows<{ ms: number }>(db, sql))[0]?.ms);
  },
};

/** How a process can tell that a clock is wrong. `errorMs` is positive for a clock that is ahead. */
export interface ClockTrouble {
  cause: 'database' | 'step' | 'peer' | 'steady';
  errorMs: number;
}

export function describeClockTrouble({ cause, errorMs }: ClockTrouble): string {
  const seconds = Math.round(Math.abs(errorMs) / 1000);
  if (cause === 'step') return `The clock has jumped ${seconds} s ${errorMs > 0 ? 'ahead' : 'back'}`;
  if (cause === 'steady') return `The clock is at least ${seconds} s behind the time that the servers have counted`;
  const other = cause === 'peer' ? "a running server's" : "the database's";
  return `This machine's clock is ${seconds} s ${errorMs > 0 ? 'ahead of' : 'behind'} ${other}`;
}

const differs = (ms: number): boolean => Math.abs(ms) > CLOCK_TOLERANCE_MS;

/**
 * The times that one process works with. `now` is the time of day, which can be wrong. Uptime is counted by monotonic
 * clocks while any server can write. The steady time moves with it, so it may be late but is never early.
 */
export class Clock {
  /** `now`, less the monotonic clock. */
  #offsetMs: number | undefined;
  #systemErrorMs = 0;
  #held: { ms: number; sinceMs: number } | undefined;
  #step = { ms: 0, atMs: 0 };
  #peer = { errorMs: 0, atMs: 0 };
  #stored = { uptimeMs: 0, steadyOffsetMs: 0, aliveAtMs: 0, timeline: -1, atMs: Number.NEGATIVE_INFINITY };
  /** Uptime, less the monotonic clock. */
  #uptimeOffsetMs = 0;

  constructor(private readonly sources: ClockSources) {}

  /** PostgreSQL's clock or, with SQLite, the machine's. */
  readonly now = (): number => Math.round(this.sources.monotonicMs() + (this.#offsetMs ?? 0));

  /** For durations within this process. */
  monotonicMs(): number {
    return this.sources.monotonicMs();
  }

  /** Rounded down, or servers that each take the other's higher count would drift ahead. */
  uptimeMs(): number {
    return Math.floor(this.#uptimeAt(this.sources.monotonicMs()));
  }

  #uptimeAt(monotonicMs: number): number {
    return Math.min(monotonicMs + this.#uptimeOffsetMs, this.#stored.uptimeMs + MAX_UNRECORDED_MS);
  }

  /** Until the first heartbeat there is only `now`. */
  steadyMs(): number {
    const { steadyOffsetMs } = this.#stored;
    return steadyOffsetMs === 0 ? this.now() : this.uptimeMs() + steadyOffsetMs;
  }

  /** It is surely this late. For what cannot be undone, such as deleting. */
  earliestMs(): number {
    return Math.min(this.now(), this.steadyMs());
  }

  /** For the start of a lifetime that must not come out short. */
  latestMs(): number {
    return Math.max(this.now(), this.steadyMs());
  }

  /** The time, less a step that this process has seen and still distrusts. For the key schedule. */
  unsteppedMs(): number {
    return Math.max(this.steadyMs(), this.now() - Math.max(0, this.#stepMs()));
  }

  /** An app discards a refresh token that is refused. So one that has expired only by a step gets "try later". */
  requireSurelyPast(expiredAtMs: number): void {
    if (expiredAtMs > this.unsteppedMs())
      throw unavailable("The server's clock has jumped, so it cannot tell whether the token has expired");
  }

  /** Before a token makes a session. Once it has expired, the row that says it was revoked may have been swept. */
  requireNotPast(expiresAtMs: number): void {
    if (expiresAtMs <= this.steadyMs())
      throw unavailable("The server's clock is behind, so it cannot tell whether the token has expired");
  }

  get trouble(): ClockTrouble | undefined {
    const isPeerRecent = this.sources.monotonicMs() - this.#peer.atMs < PEER_TOLERANCE_MS;
    const signs: ClockTrouble[] = [
      { cause: 'step', errorMs: this.#stepMs() + (this.#held?.ms ?? 0) },
      { cause: 'database', errorMs: this.#systemErrorMs },
      { cause: 'peer', errorMs: isPeerRecent ? this.#peer.errorMs : 0 },
      { cause: 'steady', errorMs: Math.min(0, this.now() - this.steadyMs()) },
    ];
    return signs.find(({ errorMs }) => differs(errorMs));
  }

  #stepMs(): number {
    return this.sources.monotonicMs() - this.#step.atMs < DISTRUST_MS ? this.#step.ms : 0;
  }

  /** Sets `now` by the clock that it follows. */
  async follow(db: Database): Promise<void> {
    const { systemMs, monotonicMs, databaseMs } = this.sources;
    const askedMs = monotonicMs();
    const readingMs = isPostgres(db) ? await databaseMs(db) : systemMs();
    const atMs = monotonicMs();
    const roundTripMs = atMs - askedMs;
    const offsetMs = readingMs + roundTripMs / 2 - atMs;
    this.#offsetMs ??= offsetMs;
    if (roundTripMs > MAX_ROUND_TRIP_MS) return;
    this.#systemErrorMs = Math.round(systemMs() - (atMs + offsetMs));

    const stepMs = Math.round(offsetMs - this.#offsetMs);
    if (differs(stepMs)) {
      const totalMs = this.#stepMs() + stepMs;
      const hasSteady = this.#stored.steadyOffsetMs !== 0;
      const isBackToNormal = !differs(totalMs) || (hasSteady && !differs(readingMs - this.steadyMs()));
      this.#held = { ms: stepMs, sinceMs: this.#held?.sinceMs ?? atMs };
      if (!isBackToNormal && atMs - this.#held.sinceMs < HOLD_MS) return;
      this.#step = { ms: isBackToNormal ? 0 : totalMs, atMs };
    }
    this.#held = undefined;
    if (Math.abs(stepMs) > roundTripMs / 2 + 1) this.#offsetMs = offsetMs;
  }

  /** Takes in what the servers' heartbeats have stored. */
  observe({ uptimeMs, steadyOffsetMs, aliveAtMs, timeline }: Counters): void {
    const before = this.#stored;
    const atMs = this.sources.monotonicMs();
    // Two reads can finish out of order. Only another copy of the database really has less uptime.
    const isOtherCopy = timeline !== before.timeline || uptimeMs < before.uptimeMs - CLOCK_TOLERANCE_MS;
    if (!isOtherCopy && uptimeMs < before.uptimeMs) return;
    this.#uptimeOffsetMs = Math.max(uptimeMs, isOtherCopy ? 0 : this.#uptimeAt(atMs)) - atMs;
    this.#stored = { uptimeMs, steadyOffsetMs, aliveAtMs, timeline, atMs };

    const isNewBeat = aliveAtMs > 0 && aliveAtMs !== before.aliveAtMs && atMs - before.atMs < MAX_UNRECORDED_MS;
    const errorMs = this.now() - aliveAtMs;
    if (isNewBeat && !isOtherCopy && Math.abs(errorMs) > PEER_TOLERANCE_MS) this.#peer = { errorMs, atMs };
  }
}
