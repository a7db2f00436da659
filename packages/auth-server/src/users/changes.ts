import { isDeepStrictEqual } from 'node:util';
import { isDuplicate } from '@keyturn/service/database/errors';
import { conflict, notFound } from '@keyturn/service/problem';
import { announceEnding } from '../clients/logout-targets.js';
import { type AuditedStore, type Change, change } from '../storage/change.js';
import { newId } from '../storage/ids.js';
import { evictImport, seemsImporting } from '../storage/import-lease.js';
import { anchorOf } from '../storage/timeline-ids.js';
import { hasFormerTimelines, noteEnding, revokeInFormerTimelines, revokeSubject } from '../storage/timelines.js';
import { nameKey } from './fields.js';
import { findUserById } from './queries.js';
import { ensureRoles } from './roles.js';
import { writeNewUsers, writeUserFields } from './rows.js';
import { authoritiesOf, identitySubject, newUser, type User } from './user.js';

export async function insertUser(work: Change, fields: Partial<User> & Pick<User, 'username'>): Promise<User> {
  const { db, counters, nowMs } = work;
  const user = newUser({ createdAtMs: nowMs, ...fields });
  // What a killed import left behind does not hold the name. Should it be alive after all, it must not commit.
  if (!seemsImporting(counters, nowMs)) {
    const removed = await db('users')
      .where({ nameKey: nameKey(user.username) })
      .where('importId', '>', counters.imports)
      .delete();
    if (removed > 0) await evictImport(work);
  }
  try {
    await writeNewUsers(db, [user]);
  } catch (error) {
    throw isDuplicate(error) ? conflict(`The name ${user.username} is taken`) : error;
  }
  await ensureRoles(work, user.authorities);
  await work.audit('user.added', user.username, {
    source: user.source,
    authorities: user.authorities,
    admin: user.admin,
  });
  return user;
}

async function revokeTokens(work: Change, user: User): Promise<void> {
  await revokeSubject(work, `user ${user.id}`, user.tokenStamp, await work.horizon('access'));
  const identity = identitySubject(user);
  if (identity) await revokeInFormerTimelines(work, anchorOf(identity));
}

const announceUserEnding = (work: Change, { id, sessionStamp }: User): Promise<void> =>
  announceEnding(work, { of: 'user', userId: id, userStamp: sessionStamp });

/** Every change to a user comes through here, so that what it must revoke is decided in one place. */
export async function patchUser(work: Change, before: User, event: string, patch: Partial<User>): Promise<User> {
  const after = { ...before, ...patch };
  // A user whom the backup has as disabled may have been enabled in the history that was lost.
  const isDisabled = patch.enabled === false && (before.enabled || (await hasFormerTimelines(work)));
  const endsSessions =
    patch.sessionsEndedAtMs !== undefined ||
    isDisabled ||
    after.passwordHash !== before.passwordHash ||
    (after.totpSecret === null) !== (before.totpSecret === null);
  const kept = authoritiesOf(after);
  const losesAccess =
    endsSessions || (before.admin && !after.admin) || authoritiesOf(before).some((name) => !kept.includes(name));
  const update = {
    ...(after.email !== before.email && { emailVerified: false }),
    ...patch,
    ...(endsSessions && { sessionStamp: newId(), sessionsEndedAtMs: work.nowMs }),
    ...(losesAccess && { tokenStamp: newId() }),
  };
  if (Object.keys(update).length === 0) return before;
  if (endsSessions) {
    await noteEnding(work, `user ${before.id}`);
    await announceUserEnding(work, before);
  }
  if (losesAccess) await revokeTokens(work, before);
  await writeUserFields(work.db, { ...before, ...update }, Object.keys(update));
  if (patch.authorities) await ensureRoles(work, after.authorities);
  const detail = {
    changed: Object.keys(patch).filter(
      (name) => !isDeepStrictEqual(after[name as keyof User], before[name as keyof User]),
    ),
    authorities: patch.authorities || patch.profile ? kept : undefined,
  };
  await work.audit(event, before.username, detail);
  return { ...before, ...update };
}

/** Reads the user again inside the change, and applies what `decide` makes of them. */
export function updateUser(
  audited: AuditedStore,
  id: string,
  event: string,
  decide: (user: User, work: Change) => Partial<User> | Promise<Partial<User>>,
): Promise<User> {
  return change(audited, async (work) => {
    const user = await findUserById(work.db, id);
    if (!user) throw notFound('The user has been removed');
    return patchUser(work, user, event, await decide(user, work));
  });
}

export async function deleteUser(work: Change, id: string): Promise<void> {
  const user = await findUserById(work.db, id);
  if (!user) return;
  await work.db('users').where({ id }).delete();
  await revokeTokens(work, user);
  await announceUserEnding(work, user);
  await work.audit('user.removed', user.username);
}
