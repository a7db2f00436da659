import type { Database } from '@keyturn/service/database/open';
import { newId } from './ids.js';
import { insertRows } from './sql.js';

/** How long `doctor` goes on reporting a message that was given up. */
export const ABANDONED_KEPT_MS = 7 * 86_400_000;

/** Its times are uptimes, so that no wrong clock ends a lease early or puts an attempt off. */
export interface OutboxRow {
  id: string;
  /** The kind and the recipient. Lanes are worked on side by side, so that a slow recipient holds up no other. */
  lane: string;
  payload: string;
  queuedAtUptimeMs: number;
  /** When the next attempt may begin. During an attempt, that is the end of its lease. Null once it is given up. */
  dueAtUptimeMs: number | null;
  attempts: number;
  /** Why the last attempt failed. */
  failure: string | null;
  abandonedAtMs: number | null;
}

export interface Addressing {
  /** One word. */
  kind: string;
  recipient: string;
}

export interface NewMessage extends Addressing {
  /** Stored as JSON, in the clear. */
  payload: object;
  delayMs?: number;
}

export function addressingOf(lane: string): Addressing {
  const at = lane.indexOf(' ');
  return { kind: lane.slice(0, at), recipient: lane.slice(at + 1) };
}

/** `db` is the transaction that causes the messages, so they are sent only if it commits. */
export function enqueue(
  { db, uptimeMs }: { db: Database; uptimeMs: number },
  messages: readonly NewMessage[],
): Promise<void> {
  const rows = messages.map(({ kind, recipient, payload, delayMs = 0 }) => ({
    id: newId(),
    lane: `${kind} ${recipient}`,
    payload: JSON.stringify(payload),
    queuedAtUptimeMs: uptimeMs,
    dueAtUptimeMs: uptimeMs + delayMs,
    attempts: 0,
  }));
  return insertRows(db, 'outbox', rows);
}
