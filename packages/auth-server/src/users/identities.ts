import type { Database } from '@keyturn/service/database/open';
import { notFound } from '@keyturn/service/problem';
import type { AuditedStore, Change } from '../storage/change.js';
import { change } from '../storage/change.js';
import { idsOf, inBatches, ROWS_PER_BATCH } from '../storage/in-batches.js';
import { insertUser, patchUser } from './changes.js';
import { findUser, findUserByStableId } from './queries.js';
import type { User } from './user.js';

/** A person as an outside source has just described them. */
export interface SourceIdentity {
  source: string;
  username: string;
  stableId: string | undefined;
  fields: Partial<User>;
}

/** In place of a stable id, for a user whom their source no longer knew when it was first asked for one. */
const LEFT_SOURCE = '';

const formerSuffix = ({ id }: User): string => ` (former, ${id})`;

export const hasLostName = (user: User): boolean => user.username.endsWith(formerSuffix(user));

/** Keeps the next holder of this user's name from being tied to their account. */
export async function noteLeftSource(db: Database, { id }: User): Promise<void> {
  await db('users').where({ id, stableId: null }).update({ stableId: LEFT_SOURCE });
}

/** The user keeps their id and all that they were granted, and gets it back by signing in under a new name. */
async function takeNameFrom(work: Change, user: User): Promise<void> {
  const username = [...user.username].slice(0, 100).join('') + formerSuffix(user);
  await patchUser(work, user, 'user.name-reassigned', { username, sessionsEndedAtMs: work.nowMs });
}

/**
 * The user that this identity belongs to, brought up to date, or a new one. Nothing if the name is another source's.
 * The stable id decides. The name does so only while the source has given no id for its holder.
 * `hasSeveralNames`: the source also knows this person by the name under which they are stored.
 */
export async function userOfIdentity(
  work: Change,
  identity: SourceIdentity,
  hasSeveralNames: boolean,
): Promise<User | undefined> {
  const { source, username, stableId } = identity;
  const fields = { ...identity.fields, ...(stableId && { stableId }) };
  const holder = await findUser(work.db, username);
  if (holder && holder.source !== source) return undefined;
  const owner = stableId ? await findUserByStableId(work.db, source, stableId) : undefined;

  if (holder) {
    const isUnclaimed = holder.stableId === null && (!owner || hasSeveralNames);
    if (!stableId || holder.stableId === stableId || isUnclaimed)
      return patchUser(work, holder, 'user.synchronized', fields);
    await takeNameFrom(work, holder);
  }
  if (owner && hasSeveralNames) return patchUser(work, owner, 'user.synchronized', fields);
  // Spring's old tokens name a user by name alone. With sessionsEndedAtMs set, none of them reaches this user.
  if (owner) return patchUser(work, owner, 'user.renamed', { ...fields, username, sessionsEndedAtMs: work.nowMs });
  return insertUser(work, { ...fields, username, source, sessionsEndedAtMs: holder ? work.nowMs : null });
}

/**
 * For a directory that is rebuilt with new ids: its users are tied again, by name. Returns how many were tied.
 * If it is stopped, running it again unties the rest.
 */
export async function untieUsers(audited: AuditedStore, source: string): Promise<number> {
  const ids = await idsOf(audited.db, audited.db('users').where({ source }).whereNotNull('stableId').select('id'));
  if (ids.length === 0) throw notFound(`No user is tied to an id in a source named ${source}`);
  await inBatches(ids, ROWS_PER_BATCH, (batch, isFirst) =>
    change(audited, async ({ db, audit }) => {
      await db('users').whereIn('id', batch).update({ stableId: null });
      if (isFirst) await audit('user.untied', source, { count: ids.length });
    }),
  );
  return ids.length;
}
