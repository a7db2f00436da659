import { notFound } from '@keyturn/service/problem';
import { type Acting, type Change, change, EXPIRY_MARGIN_MS } from '../storage/change.js';
import { digestOf } from '../storage/store.js';
import type { TokenClaims } from './claims.js';
import type { Session } from './sessions.js';

async function end(work: Change, { id, clientId, userId }: Session, event: string): Promise<void> {
  await work.db('sessions').where({ id }).update({ endedAtMs: work.nowMs });
  await work.revoke(id, await work.horizon('access', clientId));
  const user = await work.db('users').where({ id: userId }).first('username');
  await work.audit(event, user?.username ?? userId, { session: id, clientId });
}

/** Ends the sessions that match, and voids their access tokens. Returns how many were still open. */
export function endSessions(
  acting: Acting,
  which: { id: string; userId?: string } | { browserId: string },
  event = 'session.revoked',
): Promise<number> {
  return change(acting, async (work) => {
    const sessions = await work.db<Session>('sessions').where(which).whereNull('endedAtMs');
    for (const session of sessions) await end(work, session, event);
    return sessions.length;
  });
}

export async function revokeSession(acting: Acting, which: { id: string; userId?: string }): Promise<void> {
  if ((await endSessions(acting, which)) === 0) throw notFound(`No open session has the id ${which.id}`);
}

/** For a session whose id comes from a code or an old server's token: ends it even if it has yet to be stored. */
export async function forbidSession(
  acting: Acting,
  id: string,
  clientId: string,
  untilMs: number,
  event: string,
): Promise<void> {
  const blank = { userId: '', userStamp: '', clientStamp: '', scopes: '', amr: '', generation: 0 };
  const times = { createdAtMs: acting.now(), refreshedAtMs: 0, expiresAtMs: 0, endsAtMs: 0, sweepAtMs: untilMs };
  await acting
    .db('sessions')
    .insert({ id, clientId, ...blank, ...times })
    .onConflict('id')
    .ignore();
  await endSessions(acting, { id }, event);
}

export function revokeAccessToken(acting: Acting, token: string, { jti, exp, client_id }: TokenClaims): Promise<void> {
  return change(acting, async ({ db, revoke, audit }) => {
    if (await db('revocations').where({ id: jti }).first()) return;
    await db('opaqueTokens')
      .where({ digest: digestOf(token) })
      .delete();
    await revoke(jti, exp * 1000 + EXPIRY_MARGIN_MS);
    await audit('token.revoked', client_id, { jti });
  });
}
