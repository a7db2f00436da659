import { isPostgres } from '@keyturn/service/database/open';
import { rawRows } from '@keyturn/service/database/statements';
import { batched } from '../storage/batch.js';
import { placeholders } from '../storage/sql.js';
import type { Store } from '../storage/store.js';
import type { UserRow } from '../users/rows.js';
import { userFromRow } from '../users/rows.js';
import type { User } from '../users/user.js';
import type { SessionRow } from './rows.js';
import { sessionFromRow, writeNewSessions } from './rows.js';
import { lastUseOf, type Session } from './session.js';

export type SessionAdvance = Pick<Session, 'id' | 'generation' | 'expiresAtMs'>;

const USE_PRECISION_MS = 60_000;

// Of the two columns that both tables have, the user's keep their names.
const LOAD = `select s.*, u.*, s.id as "sessionId", s."createdAtMs" as "sessionCreatedAtMs"
  from sessions s left join users u on u.id = s."userId" where s.id in`;

type JoinedRow = SessionRow & UserRow & { sessionId: string; sessionCreatedAtMs: number };

export interface SessionWithUser {
  session: Session;
  user: User | undefined;
}

/** The statements on the path of a grant. Requests that arrive together share each batched one, and its commit. */
export class Sessions {
  constructor(private readonly store: Store) {}

  readonly insert = batched<Session, void>((sessions) => writeNewSessions(this.store.db, sessions).then(() => []));

  readonly load = batched<string, SessionWithUser | undefined>(async (ids) => {
    const rows = await rawRows<JoinedRow>(this.store.db, `${LOAD} (${placeholders(ids.length)})`, ids);
    const byId = new Map(rows.map((row) => [row.sessionId, row]));
    return ids.map((id) => {
      const row = byId.get(id);
      if (!row) return undefined;
      const session = sessionFromRow(row, id, row.sessionCreatedAtMs);
      return { session, user: row.id === null ? undefined : userFromRow(row) };
    });
  });

  /** Lets a session that has been neither ended nor rotated live at least until then. */
  async prolong(id: string, untilMs: number): Promise<void> {
    const { db } = this.store;
    const endsAtMs = db.raw('case when ?? < ? then ? else ?? end', ['endsAtMs', untilMs, untilMs, 'endsAtMs']);
    await db('sessions')
      .where({ id, generation: 0, endedAtMs: null })
      .where('expiresAtMs', '<', untilMs)
      .update({ expiresAtMs: untilMs, endsAtMs });
  }

  /** For a refresh token that is signed anew in the same generation. The time tells which key has signed it. */
  async noteSigning(id: string): Promise<void> {
    const nowMs = this.store.now();
    // With this offset, no grace begins for a generation before.
    await this.store.db('sessions').where({ id }).update({ refreshedAtMs: nowMs, uptimeOffsetMs: nowMs });
  }

  /** For a refresh that would otherwise write nothing. */
  async noteUse(session: Session): Promise<void> {
    const usedAtMs = this.store.now();
    if (Math.abs(usedAtMs - lastUseOf(session)) >= USE_PRECISION_MS)
      await this.store.db('sessions').where({ id: session.id }).update({ usedAtMs });
  }

  /** Moves the session on from `generation`. Of all who try at once, on any server, exactly one is told true. */
  readonly advance = batched<SessionAdvance, boolean>(async (advances) => {
    const { db, clock } = this.store;
    const nowMs = clock.now();
    const unique = [...new Map(advances.map((advance) => [`${advance.id} ${advance.generation}`, advance])).values()];
    // One order of locks for all servers.
    unique.sort((a, b) => (a.id < b.id ? -1 : 1));
    const rows = await rawRows<SessionAdvance>(
      db,
      `with v (sid, generation, expiry) as (values ${placeholders(unique.length, isPostgres(db) ? '(?, ?::integer, ?::bigint)' : '(?, ?, ?)')})
       update sessions set generation = v.generation + 1, "expiresAtMs" = v.expiry, "refreshedAtMs" = ?, "uptimeOffsetMs" = ?
       from v where id = v.sid and sessions.generation = v.generation and "endedAtMs" is null
       returning id, sessions.generation`,
      [
        ...unique.flatMap(({ id, generation, expiresAtMs }) => [id, generation, expiresAtMs]),
        nowMs,
        nowMs - clock.uptimeMs(),
      ],
    );
    const won = new Set(rows.map(({ id, generation }) => `${id} ${generation - 1}`));
    return advances.map(({ id, generation }) => won.delete(`${id} ${generation}`));
  });
}
