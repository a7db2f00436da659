export const ACCESS_ALGORITHMS = ['RS256', 'PS256', 'ES256', 'EdDSA'] as const;
export const KEY_USES = ['access', 'refresh'] as const;
export type KeyUse = (typeof KEY_USES)[number];

/** Two polls: by then every server has a new key in memory and in its JWKS. */
export const PUBLISH_LAG_MS = 200;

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

/** Everything that the schedule depends on, beside the keys. */
export interface ScheduleInput {
  use: KeyUse;
  nowMs: number;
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

/** `advanced` changes nothing before then. */
export function dueAtMs(ring: Ring, rotationMs: number): number {
  return Math.min(handOverAtMs(ring, rotationMs), ...ring.map((key) => key.expiresAtMs ?? Number.POSITIVE_INFINITY));
}

/** The ring as it must be now. Advancing the result again changes nothing. */
export function advanced(ring: Ring, moment: ScheduleInput): Ring {
  const { nowMs, firstAlg, rotationMs } = moment;
  const kept = ring.filter((key) => key.expiresAtMs === null || key.expiresAtMs > nowMs);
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
  const next = { ...chosen, requestedAtMs: chosen.requestedAtMs ?? moment.nowMs };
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
