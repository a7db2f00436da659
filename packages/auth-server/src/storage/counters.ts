import type { Database } from '@keyturn/service/database/open';
import { rawRows } from '@keyturn/service/database/statements';
import { insertRows } from './sql.js';

export interface Counters {
  /** Locked first by every change, so that changes commit one at a time. */
  turn: number;
  /** Versions that servers poll. */
  clients: number;
  keys: number;
  /** The last position in the revocation log. */
  revocations: number;
  /** The last position in the audit log, and the last that a server has written to its standard output. */
  audit: number;
  auditPrinted: number;
  /** The last import that finished. Users of a later one are not visible yet. */
  imports: number;
  /** Until when an import is taken to be alive, and a number that changes whenever that lease is taken or ended. */
  importLeaseMs: number;
  importHolder: number;
  /** The import whose tokens of that old store hold, or 0. */
  jdbcTokens: number;
  redisTokens: number;
  /** Until when their refresh tokens are exchanged, and 1 if they are JWTs. */
  storedTokensUntilMs: number;
  storedJwts: number;
  /** 1 if the old server's tokens were opaque. It outlasts them, since `/user` keeps that server's shape. */
  hadOpaqueStore: number;
  /** Tokens issued under lifetimes that have since been shortened expire by these times. */
  accessFloorMs: number;
  refreshFloorMs: number;
  /** The key settings of the server that started last. Commands follow them too. */
  keyPropagationMs: number;
  keyRotationMs: number;
  /** Copies of the JWKS handed out under a longer propagation time are good until then. */
  keysCachedUntilMs: number;
  /** 0 until the first restore. */
  timeline: number;
  /** Where the database was when its timeline began. */
  storageId: number;
  clusterId: number;
  walTimeline: number;
  /** Sessions that a restore has lost can come back until then. */
  lostSessionsUntilMs: number;
  /** The time of day at the last heartbeat, at a clean stop since then, and the latest that any server has had. */
  aliveAtMs: number;
  stoppedAtMs: number;
  latestClockMs: number;
  /** How long some server has been able to write. The offset makes it the steady time. */
  uptimeMs: number;
  steadyOffsetMs: number;
  /** The uptime at the end of the last pause or outage. */
  resumedAtMs: number;
  /** The least by which the time of day has differed from the steady time, since that uptime. */
  doubtMs: number;
  doubtSinceMs: number;
  /** What a server last said of its clock, and at what uptime. */
  clockErrorMs: number;
  clockErrorSeenMs: number;
}

export async function readCounters(db: Database): Promise<Counters> {
  const rows = await rawRows<{ name: keyof Counters; value: number }>(db, 'select name, value from counters');
  const counters = {} as Counters;
  for (const { name, value } of rows) counters[name] = value;
  return counters;
}

export async function setCounters(db: Database, values: Partial<Counters>): Promise<void> {
  const rows = Object.entries(values).map(([name, value]) => ({ name, value }));
  await insertRows(db, 'counters', rows, 'on conflict (name) do update set value = excluded.value');
}
