import { isPostgres } from '@keyturn/service/database/open';
import { rawRows } from '@keyturn/service/database/statements';
import type { Client } from '../clients/client.js';
import { batched } from '../storage/batch.js';
import { newId } from '../storage/ids.js';
import { insertRows, placeholders } from '../storage/sql.js';
import type { Store } from '../storage/store.js';
import type { User } from '../users/user.js';

export interface Session {
  id: string;
  userId: string;
  clientId: string;
  /** The session lives only while the user and the client still have these stamps. */
  userStamp: string;
  clientStamp: string;
  /** Separated by spaces. */
  scopes: string;
  amr: string;
  /** The browser sign-in that it came from, if any. */
  browserId: string | null;
  generation: number;
  createdAtMs: number;
  refreshedAtMs: number;
  /** The idle lifetime, which a refresh moves, up to the absolute one in `endsAtMs`. */
  expiresAtMs: number;
  endsAtMs: number;
  /** The row is kept at least until then. */
  sweepAtMs: number;
  endedAtMs: number | null;
}

export interface Beginning {
  client: Client;
  user: User;
  scopes: readonly string[];
  amr: readonly string[];
  id?: string;
  browserId?: string | undefined;
  refreshable: boolean;
}

export type SessionAdvance = Pick<Session, 'id' | 'generation' | 'expiresAtMs'>;

export const splitWords = (text: string): string[] => (text === '' ? [] : text.split(' '));

export function newSession(
  { client, user, scopes, amr, id = newId(), browserId, refreshable }: Beginning,
  nowMs: number,
): Session {
  const endsAtMs = nowMs + (refreshable ? client.sessionTtlMs : client.accessTtlMs);
  const expiresAtMs = refreshable ? Math.min(nowMs + client.refreshTtlMs, endsAtMs) : endsAtMs;
  return {
    id,
    userId: user.id,
    clientId: client.id,
    userStamp: user.sessionStamp,
    clientStamp: client.sessionStamp,
    scopes: scopes.join(' '),
    amr: amr.join(' '),
    browserId: browserId ?? null,
    generation: 0,
    createdAtMs: nowMs,
    refreshedAtMs: nowMs,
    expiresAtMs,
    endsAtMs,
    sweepAtMs: Math.max(expiresAtMs, nowMs + client.accessTtlMs),
    endedAtMs: null,
  };
}

/** Why the session is over, or nothing while it lives. */
export function whyEnded(
  session: Session,
  user: User | undefined,
  client: Client | undefined,
  nowMs: number,
): string | undefined {
  if (user && !user.enabled) return 'User is disabled';
  const isCurrent = user?.sessionStamp === session.userStamp && client?.sessionStamp === session.clientStamp;
  if (!isCurrent || session.endedAtMs !== null) return 'The session has been revoked';
  return session.expiresAtMs <= nowMs ? 'The session has expired' : undefined;
}

const SESSION_COLUMNS = [
  'userId',
  'clientId',
  'userStamp',
  'clientStamp',
  'scopes',
  'amr',
  'generation',
  'refreshedAtMs',
  'expiresAtMs',
  'endsAtMs',
  'endedAtMs',
];
const LOAD = `select u.*, s.id as "sessionId", ${SESSION_COLUMNS.map((name) => `s."${name}"`).join(', ')}
  from sessions s left join users u on u.id = s."userId" where s.id in`;

export interface SessionWithUser {
  session: Session;
  user: User | undefined;
}

/** The three statements on the path of a grant. Requests that arrive together share each, and its commit. */
export class Sessions {
  constructor(private readonly store: Store) {}

  /** A row that is there already stays: it may be the mark that this id has been revoked. */
  readonly insert = batched<Session, void>((rows) =>
    insertRows(this.store.db, 'sessions', rows, 'on conflict do nothing').then(() => []),
  );

  readonly load = batched<string, SessionWithUser | undefined>(async (ids) => {
    const rows = await rawRows<User & Session & { sessionId: string }>(
      this.store.db,
      `${LOAD} (${placeholders(ids.length)})`,
      ids,
    );
    const byId = new Map(rows.map((row) => [row.sessionId, row]));
    return ids.map((id) => {
      const row = byId.get(id);
      return row && { session: { ...row, id }, user: row.id === null ? undefined : row };
    });
  });

  /** Moves the session on from `generation`. Of all who try at once, on any server, exactly one is told true. */
  readonly advance = batched<SessionAdvance, boolean>(async (advances) => {
    const { db, now } = this.store;
    const unique = [...new Map(advances.map((advance) => [`${advance.id} ${advance.generation}`, advance])).values()];
    // One order of locks for all servers.
    unique.sort((a, b) => (a.id < b.id ? -1 : 1));
    const rows = await rawRows<SessionAdvance>(
      db,
      `with v (sid, generation, expiry) as (values ${placeholders(unique.length, isPostgres(db) ? '(?, ?::integer, ?::bigint)' : '(?, ?, ?)')})
       update sessions set generation = v.generation + 1, "expiresAtMs" = v.expiry, "refreshedAtMs" = ?
       from v where id = v.sid and sessions.generation = v.generation and "endedAtMs" is null
       returning id, sessions.generation`,
      [...unique.flatMap(({ id, generation, expiresAtMs }) => [id, generation, expiresAtMs]), now()],
    );
    const won = new Set(rows.map(({ id, generation }) => `${id} ${generation - 1}`));
    return advances.map(({ id, generation }) => won.delete(`${id} ${generation}`));
  });
}
