import { notFound } from '@keyturn/service/problem';
import { type AuditedStore, type Change, change } from '../storage/change.js';
import type { Store } from '../storage/store.js';
import { endBrowserSignIns } from './browser-sign-ins.js';
import type { SessionRow } from './rows.js';

async function end(work: Change, { id, clientId, userId }: SessionRow, event: string): Promise<void> {
  await work.db('sessions').where({ id }).update({ endedAtMs: work.nowMs });
  await work.revoke(id, await work.horizon('access', clientId));
  const user = await work.db('users').where({ id: userId }).first('username');
  await work.audit(event, user?.username ?? userId, { session: id, clientId });
}

/** Ends the sessions that match, and voids their access tokens. */
export function endSessions(
  audited: AuditedStore,
  which: { id: string } | { browserId: string; userId?: string },
  event = 'session.revoked',
): Promise<void> {
  return change(audited, async (work) => {
    const sessions = await work.db<SessionRow>('sessions').where(which).whereNull('endedAtMs');
    for (const session of sessions) await end(work, session, event);
  });
}

/** For an operator or the user. The session's browser is signed out too, or one click there would bring it back. */
export async function revokeSession(audited: AuditedStore, which: { id: string; userId?: string }): Promise<void> {
  const session = await audited.db<SessionRow>('sessions').where(which).whereNull('endedAtMs').first();
  if (!session) throw notFound(`No open session has the id ${which.id}`);
  const { id, browserId, userId } = session;
  if (browserId) await endBrowserSignIns(audited, { browserId, userId });
  await endSessions(audited, { id });
}

/** Ends the browser's sign-ins, and every session that was ever begun in it: one user's, or everyone's. */
export async function signOutBrowser(
  audited: AuditedStore,
  which: { browserId: string; userId?: string },
): Promise<void> {
  // In a commit of its own, and first. A code exchange holds the sign-in while it stores its session, so either
  // it finds the sign-in gone, or its session is found here.
  await endBrowserSignIns(audited, which);
  await endSessions(audited, which, 'session.logged-out');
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

export async function hasEndedSessionSince({ db }: Store, userId: string, sinceMs: number): Promise<boolean> {
  return (await db('sessions').where({ userId }).where('endedAtMs', '>=', sinceMs).first('id')) !== undefined;
}
