import { conflict } from '@keyturn/service/problem';
import { parsed } from '@keyturn/service/validate';
import { auditedAsUser, change } from '../storage/change.js';
import { dropActions, type LiveAction } from '../users/action-tokens.js';
import { patchUser, requireSameStamp } from '../users/changes.js';
import { isMailable, typedAddress } from '../users/fields.js';
import { queueLink, queueNotice } from '../users/mail.js';
import { findUserById } from '../users/queries.js';
import type { User } from '../users/user.js';
import { ADDRESS_PURPOSES, requireLink, requireMail } from './links.js';
import { requireOwnProfile } from './profile.js';
import type { AccountServices } from './services.js';

/** Throws unless a user may ask for this address. Returns it as it would be stored. */
export function checkNewAddress({ settings }: AccountServices, user: User, typed: string): string {
  requireMail(settings);
  requireOwnProfile(user);
  const email = parsed(typedAddress, typed, 'The address');
  if (email === user.email && user.emailVerified) throw conflict('That is already your address');
  return email;
}

/**
 * Mails a link to `email`. Nothing changes until it is used. Whether another account has the address is told only then,
 * to whoever reads that mailbox. For a new address, the caller has just checked the password.
 */
export async function mailAddressLink(
  { store, limits }: AccountServices,
  given: User,
  email: string,
  address: string,
): Promise<void> {
  await limits.throttle.count([
    ...limits.mailRequest(address),
    ...limits.links(given, 'address'),
    ...limits.unverifiedMailbox(email, 'links'),
  ]);
  await change(auditedAsUser(store, given, address), async (work) => {
    const user = await findUserById(work.db, given.id);
    requireSameStamp(user, given.sessionStamp);
    if (user.email !== given.email) throw conflict('The address has just been changed; look at it again');
    // The last request stands, so a link that went to a mistyped address dies when the user tries again.
    await dropActions(work.db, { userId: user.id, purpose: 'address-change' });
    if (email === user.email) return queueLink(work, user, { purpose: 'verification', email });
    await queueLink(work, user, { purpose: 'address-change', email });
    await queueNotice(work, user, 'address-change-asked', email);
    await work.audit('user.address-change-requested', user.username);
  });
}

/** The address that a verification link would go to. Throws if there is none. */
export function addressToVerify({ email, emailVerified }: User): string {
  if (!email) throw conflict('The account has no e-mail address');
  if (emailVerified) throw conflict('The address is already verified');
  if (!isMailable(email)) throw conflict('Mail cannot be sent to the account’s address; change it');
  return email;
}

export async function requestVerification(services: AccountServices, user: User, address: string): Promise<void> {
  requireMail(services.settings);
  requireOwnProfile(user);
  await mailAddressLink(services, user, addressToVerify(user), address);
}

export async function confirmAddress({ store }: AccountServices, token: string, address: string): Promise<LiveAction> {
  const { user: found } = await requireLink(store, token, ADDRESS_PURPOSES);
  return change(auditedAsUser(store, found, address), async (work) => {
    const action = await requireLink({ ...store, db: work.db }, token, ADDRESS_PURPOSES);
    const { user, email, purpose } = action;
    const event = purpose === 'verification' ? 'user.address-verified' : 'user.address-changed';
    await patchUser(work, user, event, { email: email ?? user.email, emailVerified: true });
    await dropActions(work.db, { userId: user.id, purpose });
    return action;
  });
}
