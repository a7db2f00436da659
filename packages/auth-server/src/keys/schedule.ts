export const ACCESS_ALGORITHMS = ['RS256', 'PS256', 'ES256', 'EdDSA'] as const;
export const KEY_USES = ['access', 'refresh'] as const;
export type KeyUse = (typeof KEY_USES)[number];

/** Two polls: by then every server has a new key in memory and in its JWKS. */
export const PUBLISH_LAG_MS = 200;

/** A time that is further ahead than this, and should be past, was written by a wrong clock. */
const MAX_AHEAD_MS = 60_000;

export interface KeyRecord {
  kid: string;
  use: KeyUse;
  alg: string;
  state: 'next' | 'active' | 'retired';
  createdAtMs: number;
  /** By then every copy of the JWKS that lacks this key has expired. */
  readyAtMs: number;
  /** An operator asked for it to take over as soon as it is ready. */
  requestedAtMs: number | null;
  activatedAtMs: number | null;
  retiredAtMs: number | null;
  expiresAtMs: number | null;
}

export type Ring = readonly KeyRecord[];

export interface ScheduleTimes {
  nowMs: number;
  /** It is surely this late. A key is removed only by this, since that cannot be undone. */
  earliestMs: number;
  /** This clock may be the wrong one, or another server's still is. Then no stored time is corrected. */
  isInDoubt: boolean;
}

/** Everything that the schedule depends on, beside the keys. */
export interface ScheduleInput extends ScheduleTimes {
  use: KeyUse;
  /** For the first key; later ones follow the key before them. */
  firstAlg: string;
  rotationMs: number;
  propagationMs: number;
  /** Copies handed out under an earlier, longer propagation time are good until then. */
  cachedUntilMs: number;
  /** Every token signed so far expires by then. */
  tokensExpireByMs: number;
  newKid(): string;
}

const inState = (ring: Ring, state: KeyRecord['state']): KeyRecord | undefined =>
  ring.find((key) => key.state === state);

function newNext(alg: string, { use, nowMs, propagationMs, cachedUntilMs, newKid }: ScheduleInput): KeyRecord {
  const readyAtMs = Math.max(propagationMs > 0 ? nowMs + propagationMs + PUBLISH_LAG_MS : nowMs, cachedUntilMs);
  const unset = { requestedAtMs: null, activatedAtMs: null, retiredAtMs: null, expiresAtMs: null };
  return { kid: newKid(), use, alg, state: 'next', createdAtMs: nowMs, readyAtMs, ...unset };
}

function handOver(ring: Ring, next: KeyRecord, moment: ScheduleInput): Ring {
  const { nowMs, tokensExpireByMs } = moment;
  const moved = ring.map((key): KeyRecord => {
    if (key === next) return { ...key, state: 'active', activatedAtMs: nowMs };
    return key.state === 'active'
      ? { ...key, state: 'retired', retiredAtMs: nowMs, expiresAtMs: tokensExpireByMs }
      : key;
  });
  return [...moved, newNext(next.alg, moment)];
}

/** When the next key takes over. */
export function handOverAtMs(ring: Ring, rotationMs: number): number {
  const next = inState(ring, 'next');
  const scheduledMs = (inState(ring, 'active')?.activatedAtMs ?? 0) + rotationMs;
  return next ? Math.max(next.readyAtMs, Math.min(next.requestedAtMs ?? scheduledMs, scheduledMs)) : 0;
}

const hasExpired = ({ expiresAtMs }: KeyRecord, earliestMs: number): boolean =>
  expiresAtMs !== null && expiresAtMs <= earliestMs;

const isFromFuture = ({ createdAtMs, requestedAtMs, activatedAtMs, retiredAtMs }: KeyRecord, nowMs: number): boolean =>
  Math.max(createdAtMs, requestedAtMs ?? 0, activatedAtMs ?? 0, retiredAtMs ?? 0) > nowMs + MAX_AHEAD_MS;

/** What a wrong clock has put in the future is taken to have happened now, or the schedule would wait for that time. */
function corrected(key: KeyRecord, nowMs: number): KeyRecord {
  if (!isFromFuture(key, nowMs)) return key;
  const byNow = (ms: number | null): number | null => (ms === null ? null : Math.min(ms, nowMs));
  const aheadMs = Math.max(0, key.createdAtMs - nowMs);
  return {
    ...key,
    createdAtMs: key.createdAtMs - aheadMs,
    readyAtMs: key.readyAtMs - aheadMs,
    requestedAtMs: byNow(key.requestedAtMs),
    activatedAtMs: byNow(key.activatedAtMs),
    retiredAtMs: byNow(key.retiredAtMs),
  };
}

/** `advanced` would change something. */
export function isDue(ring: Ring, rotationMs: number, { nowMs, earliestMs, isInDoubt }: ScheduleTimes): boolean {
  return (
    nowMs >= handOverAtMs(ring, rotationMs) ||
    ring.some((key) => hasExpired(key, earliestMs) || (!isInDoubt && isFromFuture(key, nowMs)))
  );
}

/** The ring as it must be now. Advancing the result again changes nothing. */
export function advanced(ring: Ring, moment: ScheduleInput): Ring {
  const { nowMs, earliestMs, isInDoubt, firstAlg, rotationMs } = moment;
  const kept = ring
    .filter((key) => !hasExpired(key, earliestMs))
    .map((key) => (isInDoubt ? key : corrected(key, nowMs)));
  const active = inState(kept, 'active');
  const next = inState(kept, 'next');
  if (next) return !active || nowMs >= handOverAtMs(kept, rotationMs) ? handOver(kept, next, moment) : kept;
  if (active) return [...kept, newNext(active.alg, moment)];
  // No copy of the JWKS can have the first of these without the second, so both are ready at once.
  const first = (): KeyRecord => ({ ...newNext(firstAlg, moment), readyAtMs: nowMs });
  return [...kept, { ...first(), state: 'active', activatedAtMs: nowMs }, first()];
}

/** Hands over now if that is safe, or `immediately` says so; otherwise as soon as it is safe. */
export function rotated(
  ring: Ring,
  moment: ScheduleInput,
  request: { alg?: string | undefined; immediately?: boolean | undefined },
): Ring {
  const current = inState(ring, 'next') ? ring : advanced(ring, moment);
  const planned = inState(current, 'next') as KeyRecord;
  const chosen = request.alg && request.alg !== planned.alg ? newNext(request.alg, moment) : planned;
  const next = chosen.requestedAtMs === null ? { ...chosen, requestedAtMs: moment.nowMs } : chosen;
  const requested = [...current.filter((key) => key !== planned), next];
  return request.immediately ? handOver(requested, next, moment) : advanced(requested, moment);
}

/** For a leak. If the key was signing, the next one takes over however young it is. */
export function without(ring: Ring, kid: string, moment: ScheduleInput): Ring {
  return advanced(
    ring.filter((key) => key.kid !== kid),
    moment,
  );
}
