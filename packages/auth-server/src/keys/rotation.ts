import type { Database } from '@keyturn/service/database/open';
import { notFound } from '@keyturn/service/problem';
import { announceEnding } from '../clients/logout-targets.js';
import { type AuditedStore, type Change, change, issuedByMs, tokenHorizon } from '../storage/change.js';
import { type Clock, MAX_CLOCK_LEAD_MS } from '../storage/clock.js';
import { type Counters, readCounters } from '../storage/counters.js';
import { newId } from '../storage/ids.js';
import type { Store } from '../storage/store.js';
import { isoTime } from '../storage/time.js';
import { generateMaterial, type KeyMaterial } from './material.js';
import { fingerprintOf, noteRevokedKey } from './receipts.js';
import {
  advanced,
  handOverAtMs,
  isDue,
  KEY_USES,
  type KeyRecord,
  type KeyUse,
  PUBLISH_LAG_MS,
  type Ring,
  rotated,
  type ScheduleInput,
  type ScheduleTimes,
  without,
} from './schedule.js';
import type { Vault } from './vault.js';

export type KeyRow = KeyRecord & { publicKey: string | null; privateKey: string | null };

export interface KeySettings {
  keyAlg: string;
  keyRotation: number;
  keyPropagation: number;
}

export interface KeyView extends Pick<KeyRecord, 'kid' | 'alg' | 'use' | 'state'> {
  publishedAt: string | null;
  signsFrom: string | null;
  signsUntil: string | null;
  removedAt: string | null;
  /** What happens to the key next, and when. */
  next: 'signs' | 'retires' | 'is removed';
  nextAt: string | null;
}

export interface Rotation {
  /** `scheduled`: the next key is too young. `early`: it was, and `now` overrode that. */
  outcome: 'rotated' | 'scheduled' | 'early';
  kid: string;
  at: string | null;
}

type Plan = (ring: Ring, moment: ScheduleInput) => Ring;

export const NO_KEYS = 'The database has no signing keys yet';

export function readKeys(db: Database): Promise<KeyRow[]> {
  return db<KeyRow>('keys').orderBy(['use', 'createdAtMs', 'state', 'kid']);
}

export function ringOf<Key extends KeyRecord>(keys: readonly Key[], use: KeyUse): Key[] {
  return keys.filter((key) => key.use === use);
}

export async function listKeys({ db }: Store): Promise<KeyView[]> {
  const keys = await readKeys(db);
  const { keyRotationMs } = await readCounters(db);
  return keys.map(({ kid, alg, use, state, ...key }) => {
    const handOverMs = handOverAtMs(ringOf(keys, use), keyRotationMs);
    return {
      kid,
      alg,
      use,
      state,
      publishedAt: isoTime(key.createdAtMs),
      signsFrom: isoTime(key.activatedAtMs ?? handOverMs),
      signsUntil: isoTime(state === 'active' ? handOverMs : key.retiredAtMs),
      removedAt: isoTime(key.expiresAtMs),
      next: ({ next: 'signs', active: 'retires', retired: 'is removed' } as const)[state],
      nextAt: isoTime(key.expiresAtMs ?? handOverMs),
    };
  });
}

async function voidKey(work: Change, { kid, use }: KeyRecord): Promise<void> {
  if (use === 'access') await work.revoke(kid, await work.horizon('access'));
  await noteRevokedKey(work, fingerprintOf(kid));
  await work.audit('key.revoked', kid);
}

/** A session whose refresh token a revoked key has signed cannot go on. */
async function announceSessionsOf(work: Change, { use, activatedAtMs, retiredAtMs }: KeyRecord): Promise<void> {
  if (use !== 'refresh' || activatedAtMs === null) return;
  const revokedAtMs = work.latestMs;
  await announceEnding(work, {
    of: 'key',
    signedFromMs: activatedAtMs,
    signedUntilMs: retiredAtMs ?? revokedAtMs,
    revokedAtMs,
  });
}

export const scheduleTimes = (clock: Clock): ScheduleTimes => ({
  nowMs: clock.unsteppedMs(),
  earliestMs: clock.earliestMs(),
  isInDoubt: clock.trouble !== undefined && clock.trouble.cause !== 'database',
});

/** Stores what the schedule decides. */
export class Rotator {
  constructor(
    private readonly vault: Vault,
    private readonly settings: KeySettings,
  ) {}

  /** A starting server's settings become everyone's, so that a command run with others cannot cut a wait short. */
  async adoptSettings(audited: AuditedStore): Promise<void> {
    const { keyPropagation, keyRotation } = this.settings;
    const stored = await readCounters(audited.db);
    if (stored.keyPropagationMs === keyPropagation && stored.keyRotationMs === keyRotation) return;
    await change(audited, async ({ counters, set, touch }) => {
      const nowMs = audited.clock.unsteppedMs();
      if (keyPropagation < counters.keyPropagationMs && counters.keysCachedUntilMs > 0) {
        await set(
          'keysCachedUntilMs',
          Math.max(counters.keysCachedUntilMs, nowMs + counters.keyPropagationMs + PUBLISH_LAG_MS),
        );
      }
      await set('keyPropagationMs', keyPropagation);
      await set('keyRotationMs', keyRotation);
      await touch('keys');
    });
  }

  /** Until a server has run, no copy of the JWKS exists, and a shorter propagation time needs no wait. */
  async markPublished({ db }: Store): Promise<void> {
    await db('counters').where({ name: 'keysCachedUntilMs', value: 0 }).update({ value: 1 });
  }

  async advance(audited: AuditedStore): Promise<void> {
    if ((await readCounters(audited.db)).keyRotationMs === 0) await this.adoptSettings(audited);
    const keys = await readKeys(audited.db);
    const counters = await readCounters(audited.db);
    audited.clock.observe(counters);
    if (KEY_USES.some((use) => isDue(ringOf(keys, use), counters.keyRotationMs, scheduleTimes(audited.clock))))
      await this.#apply(audited, advanced);
  }

  async rotate(
    audited: AuditedStore,
    request: { alg?: string | undefined; now?: boolean | undefined },
  ): Promise<Rotation> {
    await this.advance(audited);
    const plan: Plan = (ring, moment) =>
      rotated(ring, moment, moment.use === 'access' ? { alg: request.alg, immediately: request.now } : {});
    return this.#apply(audited, plan, async (keys) => {
      const ring = ringOf(keys, 'access');
      const waiting = ring.find((key) => key.state === 'next' && key.requestedAtMs !== null);
      if (waiting) return { outcome: 'scheduled', kid: waiting.kid, at: isoTime(waiting.readyAtMs) };
      const { kid, activatedAtMs, readyAtMs } = ring.find((key) => key.state === 'active') as KeyRecord;
      return { outcome: (activatedAtMs ?? 0) < readyAtMs ? 'early' : 'rotated', kid, at: isoTime(activatedAtMs) };
    });
  }

  async revoke(audited: AuditedStore, kid: string, { mayBeGone = false } = {}): Promise<void> {
    await this.#apply(
      audited,
      (ring, moment) => without(ring, kid, moment),
      async (_keys, work, before) => {
        const key = before.find((found) => found.kid === kid);
        if (key) {
          await voidKey(work, key);
          await announceSessionsOf(work, key);
        } else if (!mayBeGone) throw notFound(`No key has the id ${kid}`);
      },
    );
  }

  /** Replaces both rings with new keys and voids the old ones, in one change with `alongside`. */
  async revokeAll(audited: AuditedStore, alongside: (work: Change) => Promise<void>): Promise<void> {
    await this.advance(audited);
    await this.#apply(
      audited,
      (_ring, moment) => advanced([], moment),
      async (_keys, work, before) => {
        for (const key of before) await voidKey(work, key);
        await alongside(work);
      },
    );
  }

  async #planned(
    db: Database,
    counters: Counters,
    clock: Clock,
    plan: Plan,
  ): Promise<{ before: KeyRow[]; after: KeyRecord[] }> {
    const before = await readKeys(db);
    const after: KeyRecord[] = [];
    const times = scheduleTimes(clock);
    const lastIssuedMs = Math.min(issuedByMs(clock, counters), clock.latestMs() + MAX_CLOCK_LEAD_MS);
    for (const use of KEY_USES) {
      // Refresh keys are never published, and a server that meets an unknown one loads the ring again.
      const own =
        use === 'access'
          ? {
              firstAlg: this.settings.keyAlg,
              propagationMs: counters.keyPropagationMs,
              cachedUntilMs: counters.keysCachedUntilMs,
            }
          : { firstAlg: 'HS256', propagationMs: 0, cachedUntilMs: 0 };
      const tokensExpireByMs = await tokenHorizon(db, counters, lastIssuedMs, use);
      after.push(
        ...plan(ringOf(before, use), {
          use,
          ...times,
          rotationMs: counters.keyRotationMs,
          tokensExpireByMs,
          newKid: newId,
          ...own,
        }),
      );
    }
    return { before, after };
  }

  /** Makes keys outside the transaction, then plans again inside it, in case another server was first. */
  async #apply<Result = void>(
    audited: AuditedStore,
    plan: Plan,
    conclude?: (keys: KeyRecord[], change: Change, before: KeyRow[]) => Promise<Result>,
  ): Promise<Result> {
    const draft = await this.#planned(audited.db, await readCounters(audited.db), audited.clock, plan);
    const wanted = draft.after.filter(({ kid }) => !draft.before.some((key) => key.kid === kid));
    const spares = await Promise.all(wanted.map(async ({ alg }) => ({ alg, material: await generateMaterial(alg) })));
    const materialFor = async (alg: string): Promise<KeyMaterial> => {
      const index = spares.findIndex((spare) => spare.alg === alg);
      return (index < 0 ? undefined : spares.splice(index, 1)[0]?.material) ?? generateMaterial(alg);
    };
    return change(audited, async (work) => {
      const { before, after } = await this.#planned(work.db, work.counters, audited.clock, plan);
      await this.#store(work, before, after, materialFor);
      return (await conclude?.(after, work, before)) as Result;
    });
  }

  async #store(
    { db, audit, touch }: Change,
    before: KeyRow[],
    after: KeyRecord[],
    materialFor: (alg: string) => Promise<KeyMaterial>,
  ): Promise<void> {
    for (const { kid } of before.filter((old) => !after.some((key) => key.kid === old.kid))) {
      await db('keys').where({ kid }).delete();
      await audit('key.removed', kid);
    }
    for (const key of after) {
      const { kid, use, alg, state } = key;
      const old = before.find((found) => found.kid === kid);
      if (old === key) continue;
      if (old) {
        // A retired HMAC key has no public half: its secret is still needed to verify.
        const erased = state === 'retired' && use === 'access' ? { privateKey: null } : {};
        await db('keys')
          .where({ kid })
          .update({ ...key, ...erased });
      } else {
        const { publicKey, privateKey } = await materialFor(alg);
        const sealed = await this.vault.seal(db, JSON.stringify(privateKey));
        await db('keys').insert({
          ...key,
          publicKey: publicKey ? JSON.stringify(publicKey) : null,
          privateKey: sealed,
        });
      }
      const event = { next: old ? 'scheduled' : 'created', active: 'activated', retired: 'retired' }[state];
      const isCorrected = old?.state === state && (old.requestedAtMs === null) === (key.requestedAtMs === null);
      await audit(`key.${isCorrected ? 'rescheduled' : event}`, kid, { use, alg });
    }
    await touch('keys');
  }
}
