import { readAside } from '@keyturn/service/database/aside';
import { type Database, isPostgres } from '@keyturn/service/database/open';
import { rawRows } from '@keyturn/service/database/statements';
import { newId } from './ids.js';
import { type Page, type PageRequest, pageOf } from './paging.js';
import { containing, insertRows } from './sql.js';
import type { Store } from './store.js';
import { isoTime } from './time.js';

const FAILURES_PER_MINUTE = 120;
const MAX_BUFFERED = 10_000;

export interface AuditEntry {
  event: string;
  actor: string;
  subject?: string | undefined;
  address?: string | undefined;
  detail?: Record<string, unknown> | undefined;
}

interface AuditRow {
  id: string;
  atMs: number;
  event: string;
  actor: string;
  subject: string | null;
  address: string | null;
  detail: string | null;
}

export type AuditView = Omit<AuditRow, 'atMs' | 'detail'> & { at: string | null; detail: unknown };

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
    await insertRows(this.store.db, 'audit', rows, 'on conflict do nothing');
    this.#rows.splice(0, rows.length);
  }
}

export interface AuditFilter extends PageRequest {
  event?: string | undefined;
  search?: string | undefined;
  sinceMs?: number | undefined;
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

/** Newest first. */
export async function listAudit(
  { db }: Store,
  { after, limit, event, search, sinceMs }: AuditFilter,
): Promise<Page<AuditView>> {
  const query = db<AuditRow>('audit')
    .orderBy('id', 'desc')
    .limit(limit + 1);
  if (after) query.where('id', '<', after);
  if (sinceMs) query.where('atMs', '>=', sinceMs);
  if (event) query.whereRaw("event like ? escape '!'", [containing(event).slice(1)]);
  if (search) {
    query.whereRaw("lower(event || ' ' || actor || ' ' || coalesce(subject, '')) like lower(?) escape '!'", [
      containing(search),
    ]);
  }
  return pageOf(
    await readAside<AuditRow>(db, query),
    limit,
    (row) => row.id,
    ({ atMs, detail, ...row }) => ({ at: isoTime(atMs), ...row, detail: detail && JSON.parse(detail) }),
  );
}
