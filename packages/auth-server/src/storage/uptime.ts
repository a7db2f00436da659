import { type Counters, readCounters, setCounter } from './counters.js';
import type { Store } from './store.js';

export const BEAT_MS = 1000;
const DOWN_AFTER_MS = 2500;

const isGap = ({ aliveAtMs }: Counters, nowMs: number): boolean => aliveAtMs > 0 && nowMs - aliveAtMs > DOWN_AFTER_MS;

/** Notes that a server can write. A gap between notes is an outage: of the database, the disk, or every server. */
export async function beat({ db, now }: Store): Promise<void> {
  const counters = await readCounters(db);
  if (now() - counters.aliveAtMs < BEAT_MS / 2) return;
  await db.transaction(async (trx) => {
    const nowMs = now();
    const isFirst = await trx('counters')
      .where({ name: 'aliveAtMs', value: counters.aliveAtMs })
      .update({ value: nowMs });
    if (!isFirst || !isGap(counters, nowMs)) return;
    await setCounter(trx, 'downFromMs', counters.aliveAtMs);
    await setCounter(trx, 'downToMs', nowMs);
  });
}

/** A server that has answered every request leaves no outage behind. Others that still run go on beating. */
export function signOff({ db }: Store): Promise<void> {
  return setCounter(db, 'aliveAtMs', 0);
}

/** The time since `sinceMs`, less the latest outage. */
export async function uptimeMsSince({ db, now }: Store, sinceMs: number): Promise<number> {
  const counters = await readCounters(db);
  const nowMs = now();
  const [fromMs, toMs] = isGap(counters, nowMs)
    ? [counters.aliveAtMs, nowMs]
    : [counters.downFromMs, counters.downToMs];
  return nowMs - sinceMs - Math.max(0, toMs - Math.max(fromMs, sinceMs));
}
