import { invalid } from '@keyturn/service/problem';
import { seal, unseal } from '../keys/seals.js';
import type { Attempt, Message, Sender } from '../outbox/outbox.js';
import type { Settings } from '../settings.js';
import { hasImportedAddress } from '../spring/import/imported-users.js';
import { auditedAsUser, change } from '../storage/change.js';
import { enqueue } from '../storage/outbox-rows.js';
import { findOpenAction, type LiveAction } from '../users/action-tokens.js';
import { patchUser } from '../users/changes.js';
import { isMailable, MAX_NAME_LENGTH } from '../users/fields.js';
import { queueLink, queueNotice } from '../users/mail.js';
import { findAddressOwner, findUser, findUserById, findUsersByAddress } from '../users/queries.js';
import { DATABASE_SOURCE, type User } from '../users/user.js';
import { withPassword } from '../users/users.js';
import { PASSWORD_PURPOSES, requireLink, requireMail } from './links.js';
import type { AccountServices } from './services.js';

/** The kind of message in the outbox. */
export const RESET_REQUEST = 'reset-request';
const MAX_ACCOUNTS_PER_ADDRESS = 5;

export interface ResetRequest {
  /** A user's name or e-mail address. */
  name: string;
  /** The caller's. */
  address: string;
  clientId?: string | undefined;
}

/** An address that was only typed in may be a stranger's by a slip, and must not get the key to the account. */
export function resetAddressOf(user: User, { resetByImportedEmail }: Settings): string | undefined {
  const isTrusted = user.emailVerified || (resetByImportedEmail && hasImportedAddress(user));
  return isTrusted && user.email && isMailable(user.email) ? user.email : undefined;
}

/** It does not look the name up, so neither its answer nor its time can tell whether there is such a user. */
export async function requestReset(
  { settings, store, vault, limits }: AccountServices,
  request: ResetRequest,
): Promise<void> {
  requireMail(settings);
  const name = request.name.trim();
  if (name === '') throw invalid('Give a user name or an e-mail address');
  if (name.length > MAX_NAME_LENGTH) throw invalid(`The name is longer than ${MAX_NAME_LENGTH} characters`);
  await limits.throttle.count(limits.mailRequest(request.address));
  // Sealed, because people type passwords into the name field.
  const payload = { sealed: await seal(vault, RESET_REQUEST, { ...request, name }) };
  await enqueue({ db: store.db, uptimeMs: store.clock.uptimeMs() }, [
    { kind: RESET_REQUEST, recipient: 'any', payload },
  ]);
}

/** Finds out whom a request for a reset means, and queues their mail. */
export class ResetRequestHandler implements Sender<{ sealed: string }> {
  readonly atOnce = 8;

  constructor(private readonly services: AccountServices) {}

  async send({ payload }: Message<{ sealed: string }>): Promise<Attempt> {
    const { db } = this.services.store;
    const request = await unseal<ResetRequest>(this.services.vault, RESET_REQUEST, payload.sealed);
    if (!request) return { outcome: 'dropped' };
    const named = await findUser(db, request.name);
    const addressed = await findUsersByAddress(db, request.name, MAX_ACCOUNTS_PER_ADDRESS);
    for (const user of [...(named ? [named] : []), ...addressed.filter(({ id }) => id !== named?.id)])
      await this.#answer(user, request);
    return { outcome: 'delivered' };
  }

  async #answer(found: User, { address, clientId }: ResetRequest): Promise<void> {
    const { settings, store, limits } = this.services;
    const isWithinLimit = await limits.throttle.admits(limits.links(found, 'reset'));
    await change({ ...store, actor: 'recovery', address }, async (work) => {
      const user = await findUserById(work.db, found.id);
      if (!user) return;
      const email = resetAddressOf(user, settings);
      const canGetLink = email !== undefined && user.enabled && user.source === DATABASE_SOURCE;
      // Past the limit, a user who has no working link still gets one, or strangers could keep them from resetting.
      if (!isWithinLimit && (!canGetLink || (await findOpenAction({ ...store, db: work.db }, user, 'reset')))) return;
      const refused = (reason: string): Promise<void> => work.audit('user.reset-refused', user.username, { reason });
      if (!user.enabled) return refused('disabled');
      if (user.source !== DATABASE_SOURCE) {
        await queueNotice(work, user, 'password-kept-elsewhere');
        return refused('outside-source');
      }
      if (!email) return refused('no-verified-address');
      await queueLink(work, user, { purpose: 'reset', email, clientId });
      await work.audit('user.reset-requested', user.username);
    });
  }
}

/** For a reset or an invitation. It ends every session and signs nobody in, so the second factor is still asked for. */
export async function setPasswordByLink(
  { store, users, limits }: AccountServices,
  { token, newPassword, address }: Record<'token' | 'newPassword' | 'address', string>,
): Promise<LiveAction> {
  const { user: found } = await requireLink(store, token, PASSWORD_PURPOSES);
  const hash = await users.hashReplacement(found, newPassword);
  return change(auditedAsUser(store, found, address), async (work) => {
    // The new password changes the user's stamp, which spends this link and every other.
    const action = await requireLink({ ...store, db: work.db }, token, PASSWORD_PURPOSES);
    const { user, email, purpose } = action;
    const provesAddress = email !== null && email === user.email && !(await findAddressOwner(work.db, email));
    await patchUser(work, user, purpose === 'reset' ? 'user.password-reset' : 'user.invitation-accepted', {
      ...withPassword(hash, work.nowMs),
      ...(provesAddress && { emailVerified: true }),
    });
    await limits.forgetWrongPasswords(work, user);
    return action;
  });
}
