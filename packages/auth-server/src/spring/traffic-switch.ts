import { isDeepStrictEqual } from 'node:util';
import type { Database } from '@keyturn/service/database/open';
import type { ClientCache } from '../clients/cache.js';
import { ADMIN_AUDIENCE, type Client } from '../clients/client.js';
import { change } from '../storage/change.js';
import { type Counters, readCounters } from '../storage/counters.js';
import { type MoveMarks, NO_TRAFFIC, readMoveMarks, setMoveMarks } from '../storage/move-marks.js';
import type { Traffic } from '../storage/sightings.js';
import type { Store } from '../storage/store.js';

/** A longer silence ends a run of traffic. */
const PAUSE_MS = 15 * 60_000;
const LONGEST_TEST_MS = 3_600_000;
/** A quiet site never has a long run. Nobody tests this many times after the last import. */
const MOST_TESTS = 10;
const SPRING_LIFETIME_MS = 12 * 3_600_000;
/** By how much the old server's clock may be ahead. */
const SKEW_MS = 60_000;

/** Spring's habits, which the import gives to each client and a new one has no need of. */
const isFromSpring = ({ allowQuery, refresh, pinned }: Client): boolean => allowQuery || refresh === 'reuse' || pinned;

/** The old server's clients. Where they were all added by hand, any client of an API may be one. */
export function movedClients(clients: readonly Client[]): Client[] {
  const moved = clients.filter(isFromSpring);
  return moved.length > 0 ? moved : clients.filter(({ audiences }) => !audiences.includes(ADMIN_AUDIENCE));
}

const longestLifetimeMs = (clients: readonly Client[]): number =>
  clients.reduce((most, { accessTtlMs }) => Math.max(most, accessTtlMs), 0);

/** A lifetime that is shortened here stays as it was on the old server, so the longest one is remembered. */
export function oldLifetimeMs(marks: MoveMarks, counters: Counters, clients: readonly Client[], nowMs: number): number {
  // One was shortened before any server saw it. The floor tells roughly what it had been.
  const isForgotten = marks.oldLifetimeMs === 0 && counters.accessFloorMs > 0;
  const earlierMs = isForgotten ? Math.max(SPRING_LIFETIME_MS, counters.accessFloorMs - nowMs) : marks.oldLifetimeMs;
  return Math.max(earlierMs, longestLifetimeMs(movedClients(clients)));
}

/** How long grants must go on to be more than a test. */
export const longestTestMs = (lifetimeMs: number): number => Math.min(LONGEST_TEST_MS, Math.ceil(lifetimeMs / 2));

export async function hasOldServer(db: Database, { imports }: Counters): Promise<boolean> {
  return imports > 0 || (await db('legacyKeys').first('kid')) !== undefined;
}

/** The last step before the switch is an import, so the grants before one were tests. */
export const sinceLastImport = (marks: MoveMarks, { imports }: Counters): MoveMarks =>
  marks.trafficImport === imports ? marks : { ...marks, ...NO_TRAFFIC, trafficImport: imports };

/** An old token does not say when it was issued. `lifetimesMs` are those that it may have had. */
function afterOldToken(
  marks: MoveMarks,
  expiresAtMs: number,
  lifetimesMs: readonly number[],
  nowMs: number,
): MoveMarks {
  // The old server was still issuing: the switch was partial, or has been taken back.
  const isStillIssuing = lifetimesMs
    .map((lifetimeMs) => expiresAtMs - lifetimeMs)
    .some((issuedAtMs) => marks.switchedByMs > 0 && issuedAtMs > marks.switchedByMs && issuedAtMs <= nowMs + SKEW_MS);
  const oldTokensUntilMs = Math.max(marks.oldTokensUntilMs, expiresAtMs);
  return { ...marks, ...(isStillIssuing && NO_TRAFFIC), oldTokensUntilMs };
}

/**
 * The switch is dated by the grant that shows the traffic to be real, not by the first of its run. So a test just
 * before the switch cannot make the date early.
 */
function afterGrant(marks: MoveMarks, lifetimeMs: number, nowMs: number): MoveMarks {
  if (marks.switchedByMs > 0) return marks;
  const isNewRun = nowMs - marks.trafficUntilMs > PAUSE_MS;
  const trafficFromMs = isNewRun ? nowMs : marks.trafficFromMs;
  const trafficRuns = marks.trafficRuns + Number(isNewRun);
  const isReal = nowMs - trafficFromMs >= longestTestMs(lifetimeMs) || trafficRuns > MOST_TESTS;
  return { ...marks, trafficFromMs, trafficUntilMs: nowMs, trafficRuns, switchedByMs: isReal ? nowMs : 0 };
}

/** Works out from a server's traffic when the old server stopped issuing tokens. */
export class SwitchRecorder {
  #rememberedLifetimeMs = 0;

  constructor(
    private readonly store: Store,
    private readonly clients: ClientCache,
  ) {}

  async record(traffic: Traffic): Promise<void> {
    const { store } = this;
    const lifetimeMs = longestLifetimeMs(this.clients.all.filter(isFromSpring));
    const isIdle = traffic.grantedTo.size === 0 && traffic.oldTokensUntilMs.size === 0;
    if (isIdle && lifetimeMs <= this.#rememberedLifetimeMs) return;
    // Once the switch is known nothing changes, and the lock is not taken.
    if (await this.#changedMarks(store.db, await readCounters(store.db), traffic)) {
      await change({ ...store, actor: 'server' }, async ({ db, counters }) =>
        setMoveMarks(db, (await this.#changedMarks(db, counters, traffic)) ?? {}),
      );
    }
    this.#rememberedLifetimeMs = lifetimeMs;
  }

  async #changedMarks(db: Database, counters: Counters, traffic: Traffic): Promise<MoveMarks | undefined> {
    if (!(await hasOldServer(db, counters))) return undefined;
    const nowMs = this.store.now();
    const clients = this.clients.all;
    const stored = await readMoveMarks(db);
    const lifetimeMs = oldLifetimeMs(stored, counters, clients, nowMs);
    let seen = { ...sinceLastImport(stored, counters), oldLifetimeMs: lifetimeMs };
    for (const [clientId, expiresAtMs] of traffic.oldTokensUntilMs) {
      // The longest counts too, since the client's own may have been shortened here.
      const ownMs = this.clients.get(clientId)?.accessTtlMs ?? lifetimeMs;
      seen = afterOldToken(seen, expiresAtMs, [ownMs, lifetimeMs], nowMs);
    }
    const isGranted = movedClients(clients).some(({ id }) => traffic.grantedTo.has(id));
    const marks = isGranted ? afterGrant(seen, lifetimeMs, nowMs) : seen;
    return isDeepStrictEqual(marks, stored) ? undefined : marks;
  }
}
