import type { Database } from '@keyturn/service/database/open';
import { change } from './change.js';
import { type Counters, readCounters } from './counters.js';
import type { Store } from './store.js';
import { beginTimeline, learnTimeline, noticeMove, type RestoreSign } from './timelines.js';
import { type Mark, progressOf, readMark, unstoredFacts, whereaboutsOf, writeMark } from './whereabouts.js';

async function hasReached(db: Database, counters: Counters, { timeline, progress }: Mark): Promise<boolean> {
  if (timeline === counters.timeline) return progress <= progressOf(counters);
  return (await db('timelines').where({ id: timeline }).first()) !== undefined;
}

/** Begins a timeline if the database has been restored or copied, or a replica has taken its place. */
export async function noticeRestore(store: Store): Promise<void> {
  const { db, isReadOnly } = store;
  if (isReadOnly) return;
  const mark = readMark(db);
  const counters = await readCounters(db);
  if (unstoredFacts(counters, await whereaboutsOf(db)).length > 0)
    await change({ ...store, actor: 'server' }, noticeMove);
  if (!mark || (await hasReached(db, counters, mark))) return;
  // One that has never had keys is a new database, made where an old one was.
  if (counters.keys > 0) await noticeLoss(store, counters.timeline, 'its file has been overwritten');
  writeMark(db, await readCounters(db));
}

export const UNNOTICED_RESTORE = 'The database has been restored or copied, and no server has run on it since';

/** What `noticeRestore` would find, for a command that only reads. */
export async function isRestoreUnnoticed({ db }: Store): Promise<boolean> {
  const mark = readMark(db);
  const counters = await readCounters(db);
  const hasMoved = unstoredFacts(counters, await whereaboutsOf(db)).some((name) => counters[name] !== 0);
  return hasMoved || (mark !== undefined && counters.keys > 0 && !(await hasReached(db, counters, mark)));
}

/** For a sign that writes of this timeline have been lost. Of all who see one, the first begins the next timeline. */
export async function noticeLoss(store: Store, timeline: number, cause: RestoreSign): Promise<void> {
  if (store.isReadOnly) return;
  await change({ ...store, actor: 'server' }, async (work) => {
    if (work.counters.timeline === timeline) await beginTimeline(work, cause);
  });
}

/** For timelines that a signed token or receipt names. */
export async function noticeTimelines(store: Store, ids: readonly number[]): Promise<void> {
  if (store.isReadOnly) return;
  const { timeline } = await readCounters(store.db);
  const known: number[] = [timeline, ...(await store.db('timelines').whereIn('id', ids).pluck('id'))];
  for (const id of ids.filter((id) => !known.includes(id)).toSorted((a, b) => a - b))
    await change({ ...store, actor: 'server' }, (work) => learnTimeline(work, id));
}
