import { readAside } from '@keyturn/service/database/aside';
import { type Database, isPostgres } from '@keyturn/service/database/open';
import { rawRows } from '@keyturn/service/database/statements';
import type { Clock } from './clock.js';
import { newId } from './ids.js';
import { insertRows } from './sql.js';
import type { Store } from './store.js';

const FAILURES_PER_MINUTE = 120;
const MAX_BUFFERED = 10_000;

export interface AuditEntry {
  event: string;
  actor: string;
  subject?: string | undefined;
  address?: string | undefined;
  detail?: Record<string, unknown> | undefined;
}

export interface AuditRow {
  id: string;
  atMs: number;
  event: string;
  actor: string;
  subject: string | null;
  address: string | null;
  detail: string | null;
}

let sequence = 0;

export function auditRow({ event, actor, subject, address, detail }: AuditEntry, atMs: number): AuditRow {
  sequence = (sequence + 1) % 0x10000;
  // Sorts by time, and is unique across servers.
  const id = atMs.toString(16).padStart(12, '0') + sequence.toString(16).padStart(4, '0') + newId().slice(0, 8);
  return {
    id,
    atMs,
    event,
    actor,
    subject: subject ?? null,
    address: address ?? null,
    detail: detail ? JSON.stringify(detail) : null,
  };
}

/**
 * Call it last in a transaction. The counter stays locked until the commit, so positions commit in order and a cursor
 * skips none. They also follow the clock, so a restored database does not hand out any that a reader has passed.
 */
export async function appendAudit(db: Database, clock: Clock, rows: readonly AuditRow[]): Promise<void> {
  if (rows.length === 0) return;
  const greatest = isPostgres(db) ? 'greatest' : 'max';
  const [counter] = await rawRows<{ value: number }>(
    db,
    `update counters set value = ${greatest}(value, ?) + ? where name = 'audit' returning value`,
    [clock.unsteppedMs() * 1000, rows.length],
  );
  const first = Number(counter?.value) - rows.length + 1;
  const placed = rows.map((row, index) => ({ ...row, position: first + index }));
  // A batch whose commit seemed to fail is written again.
  await insertRows(db, 'audit', placed, 'on conflict do nothing');
}

/** Sign-ins are written in batches, off the request's path. Changes are written in their own transactions. */
export class SignInLog {
  #rows: AuditRow[] = [];
  #minute = 0;
  #failures = 0;
  #dropped = 0;

  constructor(private readonly store: Store) {}

  record(entry: AuditEntry): void {
    if (this.#rows.length < MAX_BUFFERED) this.#rows.push(auditRow(entry, this.store.now()));
    else this.#dropped++;
  }

  /** Anyone can cause these, so past a rate they are only counted. */
  recordFailure(entry: AuditEntry): void {
    if (this.#failures++ < FAILURES_PER_MINUTE) this.record(entry);
    else this.#dropped++;
  }

  async flush(isLast = false): Promise<void> {
    const minute = Math.floor(this.store.now() / 60_000);
    if (minute !== this.#minute || isLast) {
      const count = this.#dropped;
      this.#minute = minute;
      this.#failures = this.#dropped = 0;
      if (count > 0) this.record({ event: 'sign-in.unlisted', actor: 'server', detail: { count } });
    }
    const rows = this.#rows.slice();
    if (rows.length > 0) await this.store.db.transaction((db) => appendAudit(db, this.store.clock, rows));
    this.#rows.splice(0, rows.length);
  }
}

/** The newest entry that is not among the newest `maxRows`. */
export async function newestEntryPast(db: Database, maxRows: number): Promise<{ id: string } | undefined> {
  if (!isPostgres(db)) {
    // There are no more rows than row ids between these. It spares an idle server the thread for slow reads.
    const span = 'select (select max(rowid) from audit) - (select min(rowid) from audit) as span';
    if (((await rawRows<{ span: number | null }>(db, span))[0]?.span ?? 0) < maxRows) return undefined;
  }
  return (
    await readAside<{ id: string }>(db, db('audit').orderBy('id', 'desc').offset(maxRows).limit(1).select('id'))
  )[0];
}
