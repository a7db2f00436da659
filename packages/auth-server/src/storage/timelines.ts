import { randomInt } from 'node:crypto';
import type { Database } from '@keyturn/service/database/open';
import type { Change } from './change.js';
import { anchorOf, inTimeline, type Subject } from './timeline-ids.js';
import { unstoredFacts, type Whereabouts, whereaboutsOf } from './whereabouts.js';

/** In the history that was lost, a lifetime may have been longer or a clock ahead. */
const UNKNOWN_LIFETIME_MS = 86_400_000;
/** Two histories that start from one backup must not hand out the same positions. */
const MAX_POSITION_JUMP = 1e10;

interface FormerTimeline {
  id: number;
  tokensExpireByMs: number;
}

/** Newest first. */
export function recentTimelines(db: Database, limit: number): Promise<number[]> {
  return db('timelines').orderBy('id', 'desc').limit(limit).pluck('id');
}

/**
 * Notes a timeline whose tokens may still be about. Whatever this database did from `followedBy` on came after it.
 * Returns the time by which its access tokens expire.
 */
async function addFormer(work: Change, id: number, followedBy: number, isLate = false): Promise<number> {
  const { db, counters, latestMs, set, horizon, touch } = work;
  const tokensExpireByMs = Math.max(await horizon('access'), latestMs + UNKNOWN_LIFETIME_MS);
  await db('timelines').insert({ id, followedBy, tokensExpireByMs, endedLate: Number(isLate) });
  await set('accessFloorMs', tokensExpireByMs);
  await set('refreshFloorMs', await horizon('refresh'));
  await set('lostSessionsUntilMs', counters.refreshFloorMs);
  // The key set's ETag names the timelines.
  await touch('keys');
  return tokensExpireByMs;
}

/** How a restore can come to light, and whether the restored database may have been in use by then. */
const IS_NOTICED_LATE = {
  'it is a copy': false,
  'its file has been overwritten': false,
  'it has gone back': true,
  'a later timeline is known': true,
  'a guard has read further in the feed': true,
  'a refresh token is newer than its session': true,
  'an operator said so': true,
};

export type RestoreSign = keyof typeof IS_NOTICED_LATE;

export async function beginTimeline(work: Change, cause: RestoreSign): Promise<void> {
  const { db, counters, nowMs, latestMs, set, touch, audit } = work;
  // Later than its ancestors whatever the clock says, and unlike any that another restore of the same backup began.
  const id = Math.max(nowMs * 1000, counters.timeline) + randomInt(1, 1e6);
  await addFormer(work, counters.timeline, id, IS_NOTICED_LATE[cause]);
  await set('timeline', id);
  for (const [name, value] of Object.entries(await whereaboutsOf(db))) await set(name as keyof Whereabouts, value);
  await set('revocations', Math.max(counters.revocations, latestMs) + randomInt(1, MAX_POSITION_JUMP));
  await touch('clients');
  await audit('database.restored', 'server', { cause });
}

/** Begins a timeline if this is not the storage that the database was last opened in. */
export async function noticeMove(work: Change): Promise<void> {
  const { db, counters, set } = work;
  const found = await whereaboutsOf(db);
  const names = unstoredFacts(counters, found);
  if (names.some((name) => counters[name] !== 0)) return beginTimeline(work, 'it is a copy');
  for (const name of names) await set(name, found[name]);
}

/**
 * For a timeline that began after the backup, and so is unknown to it. Revocations made since are published for it too.
 * The caller has proof that it existed.
 */
export async function learnTimeline(work: Change, id: number): Promise<void> {
  const { db, counters, revoke } = work;
  if (id === counters.timeline || (await db('timelines').where({ id }).first())) return;
  // Its id follows a clock that may have been wrong, but it is surely over.
  const followedBy = Math.min(id + 1, counters.timeline);
  if (counters.timeline === 0) await beginTimeline(work, 'a later timeline is known');
  const untilMs = await addFormer(work, id, followedBy);
  const roots: string[] = await db('revocations')
    .whereNotNull('root')
    .where('timeline', '>=', followedBy)
    .pluck('root');
  for (const root of new Set(roots)) await revoke(inTimeline(root, id), untilMs);
}

const formerOfChange = new WeakMap<Change, Promise<FormerTimeline[]>>();

/** Those whose access tokens may be unexpired. A revocation in the first moments after a failover notices it here. */
function formerTimelines(work: Change): Promise<FormerTimeline[]> {
  const read = async (): Promise<FormerTimeline[]> => {
    if (work.canMove) await noticeMove(work);
    if (work.counters.timeline === 0) return [];
    // An operator may since have repeated a change that made a lifetime longer.
    const ttlMs = await work.ttlMs('access');
    const rows: FormerTimeline[] = await work.db('timelines').where('tokensExpireByMs', '>', work.earliestMs - ttlMs);
    return rows.map(({ id, tokensExpireByMs }) => ({ id, tokensExpireByMs: tokensExpireByMs + ttlMs }));
  };
  const former = formerOfChange.get(work) ?? read();
  formerOfChange.set(work, former);
  return former;
}

export async function hasFormerTimelines(work: Change): Promise<boolean> {
  return (await formerTimelines(work)).length > 0 || work.earliestMs < work.counters.lostSessionsUntilMs;
}

/** Voids the tokens of former timelines that carry `root`. Those that are listed already are not listed twice. */
export async function revokeInFormerTimelines(work: Change, root: string): Promise<void> {
  for (const { id: timeline, tokensExpireByMs } of await formerTimelines(work)) {
    const id = inTimeline(root, timeline);
    const listed = work.db('revocations').where({ id, timeline: work.counters.timeline });
    if (!(await listed.where('expiresAtMs', '>=', tokensExpireByMs).first()))
      await work.revoke(id, tokensExpireByMs, root);
  }
}

/** Voids the tokens that carry this stamp or session id, and those of former timelines that carry `root`. */
export async function revokeEverywhere(work: Change, id: string, root: string, untilMs: number): Promise<void> {
  await formerTimelines(work);
  for (const form of new Set([id, inTimeline(id, work.counters.timeline)])) await work.revoke(form, untilMs, root);
  await revokeInFormerTimelines(work, root);
}

/** Voids every access token that a user or client has been given so far. */
export function revokeSubject(work: Change, subject: Subject, stamp: string, untilMs: number): Promise<void> {
  return revokeEverywhere(work, stamp, anchorOf(subject), untilMs);
}

/** Keeps a session that a restore has lost from coming back, once its user's, client's or browser's have been ended. */
export async function noteEnding(work: Change, subject: Subject): Promise<void> {
  const { db, counters, latestMs, horizon } = work;
  await formerTimelines(work);
  await db('endings')
    .insert({ subject, timeline: counters.timeline, atMs: latestMs, expiresAtMs: await horizon('refresh') })
    .onConflict('subject')
    .merge();
}
