import { notFound } from '@keyturn/service/problem';
import { type AuditedStore, type Change, change } from '../storage/change.js';
import type { Session } from './sessions.js';

async function end(work: Change, { id, clientId, userId }: Session, event: string): Promise<void> {
  await work.db('sessions').where({ id }).update({ endedAtMs: work.nowMs });
  await work.revoke(id, await work.horizon('access', clientId));
  const user = await work.db('users').where({ id: userId }).first('username');
  await work.audit(event, user?.username ?? userId, { session: id, clientId });
}

/** Ends the sessions that match, and voids their access tokens. Returns how many were still open. */
export function endSessions(
  audited: AuditedStore,
  which: { id: string; userId?: string } | { browserId: string },
  event = 'session.revoked',
): Promise<number> {
  return change(audited, async (work) => {
    const sessions = await work.db<Session>('sessions').where(which).whereNull('endedAtMs');
    for (const session of sessions) await end(work, session, event);
    return sessions.length;
  });
}

export async function revokeSession(audited: AuditedStore, which: { id: string; userId?: string }): Promise<void> {
  if ((await endSessions(audited, which)) === 0) throw notFound(`No open session has the id ${which.id}`);
}

/** For a session whose id comes from a code or an old server's token: ends it even if it has yet to be stored. */
export async function forbidSession(
  audited: AuditedStore,
  id: string,
  clientId: string,
  untilMs: number,
  event: string,
): Promise<void> {
  const blank = { userId: '', userStamp: '', clientStamp: '', scopes: '', amr: '', generation: 0 };
  const times = { createdAtMs: audited.now(), refreshedAtMs: 0, expiresAtMs: 0, endsAtMs: 0, sweepAtMs: untilMs };
  await audited
    .db('sessions')
    .insert({ id, clientId, ...blank, ...times })
    .onConflict('id')
    .ignore();
  await endSessions(audited, { id }, event);
}
