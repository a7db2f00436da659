import { readAside } from '@keyturn/service/database/aside';
import type { Knex } from 'knex';
import { nameKey } from '../storage/name-key.js';
import { type Page, type PageRequest, pageOf } from '../storage/paging.js';
import { containing, hasText } from '../storage/sql.js';
import type { Store } from '../storage/store.js';
import { isoTime } from '../storage/time.js';
import { rootOf } from '../storage/timeline-ids.js';
import type { SessionRow } from './rows.js';
import { sessionFromRow } from './rows.js';
import { type Device, lastUseOf, type Session } from './session.js';

export interface SessionView extends Device {
  id: string;
  username: string;
  clientId: string;
  scopes: readonly string[];
  /** Null is all of the client's. */
  audiences: readonly string[] | null;
  amr: readonly string[];
  /** The same for all sessions that were begun in one browser. */
  browser: string | null;
  createdAt: string | null;
  refreshedAt: string | null;
  /** The sign-in or the last refresh. Calls to APIs do not reach this server. */
  lastUsedAt: string | null;
  expiresAt: string | null;
}

export interface SessionFilter extends PageRequest {
  id?: string | undefined;
  userId?: string | undefined;
  clientId?: string | undefined;
  search?: string | undefined;
}

type ListedRow = SessionRow & { username: string };

function liveSessions(
  { db, now }: Store,
  { after, limit, id, userId, clientId, search }: SessionFilter,
): Knex.QueryBuilder {
  const query = db('sessions as s')
    .join('users as u', { 'u.id': 's.userId', 'u.sessionStamp': 's.userStamp' })
    .join('clients as c', { 'c.id': 's.clientId', 'c.sessionStamp': 's.clientStamp' })
    .whereNull('s.endedAtMs')
    .where('s.expiresAtMs', '>', now())
    .orderBy('s.id')
    .limit(limit + 1)
    .select('s.*', 'u.username');
  for (const [column, value] of Object.entries({ id: id && rootOf(id), userId, clientId }))
    if (value !== undefined) query.where(`s.${column}`, value);
  if (after) query.where('s.id', '>', after);
  if (search) {
    const others = `s.id || ' ' || s."clientId" || ' ' || coalesce(s.address, '')`;
    query.whereRaw(`(u."nameKey" like ? escape '!' or ?)`, [containing(nameKey(search)), hasText(db, others, search)]);
  }
  return query;
}

const sessionPage = (rows: ListedRow[], { limit }: PageRequest): Page<SessionView> =>
  pageOf(rows, limit, (row) => row.id, sessionView);

/** Live sessions only. */
export async function listSessions(store: Store, filter: SessionFilter): Promise<Page<SessionView>> {
  return sessionPage(await readAside(store.db, liveSessions(store, filter)), filter);
}

/** For the user themselves. An index finds these, so users neither wait behind an operator's searches nor crowd them out. */
export async function listOwnSessions(
  store: Store,
  filter: SessionFilter & { userId: string },
): Promise<Page<SessionView>> {
  return sessionPage(await liveSessions(store, filter), filter);
}

/** The user's live sessions, those that were refreshed last first. One more than `limit` says that there are more. */
export async function recentSessionsOf(
  store: Store,
  userId: string,
  limit: number,
  { inBrowsers = false } = {},
): Promise<Session[]> {
  const query = liveSessions(store, { userId, limit }).clearOrder().orderBy('s.refreshedAtMs', 'desc');
  const rows: SessionRow[] = await (inBrowsers ? query.whereNotNull('s.browserId') : query);
  return rows.map((row) => sessionFromRow(row));
}

function sessionView(row: ListedRow): SessionView {
  const session = sessionFromRow(row);
  const { id, clientId, scopes, audiences, amr, browserId, createdAtMs, refreshedAtMs, expiresAtMs } = session;
  return {
    id,
    username: row.username,
    clientId,
    scopes,
    audiences,
    amr,
    browser: browserId?.slice(0, 8) ?? null,
    address: session.address,
    userAgent: session.userAgent,
    createdAt: isoTime(createdAtMs),
    refreshedAt: isoTime(refreshedAtMs),
    lastUsedAt: isoTime(lastUseOf(session)),
    expiresAt: isoTime(expiresAtMs),
  };
}
