import { readAside } from '@keyturn/service/database/aside';
import type { Database } from '@keyturn/service/database/open';
import type { Knex } from 'knex';
import { z } from 'zod';
import type { AuditRow } from './audit.js';
import { readCounters } from './counters.js';
import { type Page, type PageRequest, pageOf } from './paging.js';
import { containing, hasText } from './sql.js';
import { isoTime } from './time.js';
import { rootOf } from './timeline-ids.js';

type PlacedRow = AuditRow & { position: number };

export type AuditView = Omit<AuditRow, 'atMs' | 'detail'> & { at: string | null; detail: unknown; cursor: string };

export interface AuditFilter {
  /** The start of its name. */
  event?: string | undefined;
  user?: string | undefined;
  client?: string | undefined;
  session?: string | undefined;
  address?: string | undefined;
  search?: string | undefined;
  sinceMs?: number | undefined;
}

/** A position, or 0 and the id of an entry that was written by 0.1.0, which gave none. */
export const auditCursor = z
  .string()
  .regex(/^(0|0-[0-9a-f-]{24}|[1-9]\d{0,15})$/, 'is not a cursor of the audit log in ascending order');

export const auditEntryId = z.string().regex(/^[0-9a-f]{24}$/, 'is not the `next` of a page, newest first');

const cursorOf = ({ position, id }: PlacedRow): string => (position > 0 ? `${position}` : `0-${id}`);

function viewOf(row: PlacedRow): AuditView {
  const { id, atMs, event, actor, subject, address, detail } = row;
  return {
    at: isoTime(atMs),
    id,
    event,
    actor,
    subject,
    address,
    detail: detail && JSON.parse(detail),
    cursor: cursorOf(row),
  };
}

const ABOUT_CLIENT = "(event like 'client.%' or event in ('token.revoked', 'import.client-kept') or actor = 'client')";
const ABOUT_USER = "((event like 'user.%' or event like 'session.%' or event like 'sign-in.%') and actor <> 'client')";
const EVERY_COLUMN = `event || ' ' || actor || ' ' || coalesce(subject, '') || ' ' || coalesce(address, '') || ' ' || coalesce(detail, '')`;

function matching(db: Database, filter: AuditFilter): Knex.QueryBuilder {
  const { event, user, client, session, address, search, sinceMs } = filter;
  const is = (column: string, text: string): Knex.Raw => hasText(db, column, text, { isWhole: true });
  const hasDetail = (name: string, value: string): Knex.Raw =>
    hasText(db, 'detail', `"${name}":${JSON.stringify(value)}`);
  const query = db('audit');
  if (sinceMs) query.where('atMs', '>=', sinceMs);
  if (event) query.whereRaw("event like ? escape '!'", [containing(event.toLowerCase()).slice(1)]);
  if (user !== undefined)
    query.whereRaw(`((${ABOUT_USER} and ?) or ? or ?)`, [
      is('subject', user),
      is('actor', `user:${user}`),
      hasDetail('renamedTo', user),
    ]);
  if (client !== undefined)
    query.whereRaw(`((${ABOUT_CLIENT} and ?) or ? or ?)`, [
      is('subject', client),
      is('actor', `client:${client}`),
      hasDetail('clientId', client),
    ]);
  if (session !== undefined) query.where(hasDetail('session', rootOf(session)));
  if (address !== undefined) query.where(is('address', address));
  if (search) query.where(hasText(db, EVERY_COLUMN, search));
  return query;
}

/** Newest first. */
export async function listAudit(
  db: Database,
  { after, limit, ...filter }: AuditFilter & PageRequest,
): Promise<Page<AuditView>> {
  const query = matching(db, filter)
    .orderBy('id', 'desc')
    .limit(limit + 1);
  if (after) query.where('id', '<', after);
  return pageOf(await readAside<PlacedRow>(db, query), limit, (row) => row.id, viewOf);
}

/** The cursor after everything that has been written so far. Position 1 is never given out. */
export const auditHead = async (db: Database): Promise<string> => `${Math.max(1, (await readCounters(db)).audit)}`;

export interface AuditStretch extends Page<AuditView> {
  /** Where to go on from, now or later. Unlike `next`, it is there at the end of the log too. */
  cursor: string;
}

/** In the order of their commits, from the start of the log or after a cursor. */
export async function readAuditAfter(
  db: Database,
  { after = '0', limit, ...filter }: AuditFilter & PageRequest,
): Promise<AuditStretch> {
  // Read first: every entry up to it is committed, so a search that finds nothing can still move on to it.
  const head = Number(await auditHead(db));
  const position = Number.parseInt(after, 10);
  const rows: PlacedRow[] = [];
  const read = async (query: Knex.QueryBuilder): Promise<void> => {
    rows.push(...(await readAside<PlacedRow>(db, query.limit(limit + 1 - rows.length))));
  };
  if (position === 0)
    await read(matching(db, filter).where({ position }).where('id', '>', after.slice(2)).orderBy('id'));
  // `position > 0` is spelled out for the partial index.
  if (rows.length <= limit && head > position)
    await read(
      matching(db, filter)
        .whereRaw('position > 0')
        .whereBetween('position', [position + 1, head])
        .orderBy('position'),
    );
  const page = pageOf(rows, limit, cursorOf, viewOf);
  return { ...page, cursor: page.next ?? `${Math.max(head, position)}` };
}
