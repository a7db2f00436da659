import type { Database } from '@keyturn/service/database/open';
import { rawRows } from '@keyturn/service/database/statements';

export interface Counters {
  /** Locked first by every change, so that changes commit one at a time. */
  turn: number;
  /** Versions that servers poll. */
  clients: number;
  keys: number;
  /** The last position in the revocation log. */
  revocations: number;
  /** The last import that finished. Users of a later one are not visible yet. */
  imports: number;
  /** Until when an import is taken to be alive, and a number that changes whenever that lease is taken or ended. */
  importLeaseMs: number;
  importHolder: number;
  /** Tokens issued under lifetimes that have since been shortened expire by these times. */
  accessFloorMs: number;
  refreshFloorMs: number;
  /** The key settings of the server that started last. Commands follow them too. */
  keyPropagationMs: number;
  keyRotationMs: number;
  /** Copies of the JWKS handed out under a longer propagation time are good until then. */
  keysCachedUntilMs: number;
  /** When a server last wrote its heartbeat, and the last gap between two. */
  aliveAtMs: number;
  downFromMs: number;
  downToMs: number;
}

export async function readCounters(db: Database): Promise<Counters> {
  const rows = await rawRows<{ name: keyof Counters; value: number }>(db, 'select name, value from counters');
  const counters = {} as Counters;
  for (const { name, value } of rows) counters[name] = value;
  return counters;
}

export async function setCounter(db: Database, name: keyof Counters, value: number): Promise<void> {
  await db('counters').where({ name }).update({ value });
}
