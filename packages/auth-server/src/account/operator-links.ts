import { conflict, notFound } from '@keyturn/service/problem';
import type { z } from 'zod';
import { type AuditedStore, type Change, change } from '../storage/change.js';
import { addAction, dropActions } from '../users/action-tokens.js';
import { isMailable } from '../users/fields.js';
import { queueLink } from '../users/mail.js';
import { findUserById } from '../users/queries.js';
import type { User } from '../users/user.js';
import { requireLocalPassword, type userInput } from '../users/users.js';
import { addressToVerify } from './addresses.js';
import { mintLink } from './links.js';
import { resetAddressOf } from './recovery.js';
import type { AccountServices } from './services.js';

export type OperatorPurpose = 'invitation' | 'reset' | 'verification';

/** One of the two is set: the link is either mailed, or given to the operator to hand over. */
export interface SentLink {
  mailedTo: string | null;
  link: string | null;
}

export interface LinkOptions {
  /** Give the link back, though it could be mailed. */
  handOver?: boolean | undefined;
}

/** Throws if the link makes no sense for this user. Returns the address that may get it. */
function recipientOf({ settings }: AccountServices, user: User, purpose: OperatorPurpose): string | undefined {
  if (!user.enabled) throw conflict(`${user.username} is disabled`);
  if (purpose === 'verification') return addressToVerify(user);
  requireLocalPassword(user);
  if (purpose === 'reset') return resetAddressOf(user, settings);
  if (user.passwordHash !== null) throw conflict(`${user.username} already has a password; send a reset link instead`);
  return user.email && isMailable(user.email) ? user.email : undefined;
}

export async function issueWithin(
  services: AccountServices,
  work: Change,
  user: User,
  purpose: OperatorPurpose,
  { handOver }: LinkOptions,
): Promise<SentLink> {
  const { settings, store } = services;
  const recipient = recipientOf(services, user, purpose);
  const mailedTo = (settings.mailUrl && !handOver && recipient) || null;
  // The last link may have gone astray.
  await dropActions(work.db, { userId: user.id, purpose });
  // A change of address would void the reset, and may be a thief's.
  if (purpose === 'reset') await dropActions(work.db, { userId: user.id, purpose: 'address-change' });
  await work.audit('user.link-issued', user.username, { purpose, mailed: mailedTo !== null });
  if (mailedTo) {
    await queueLink(work, user, { purpose, email: mailedTo });
    return { mailedTo, link: null };
  }
  const id = await addAction(work, user, { purpose, email: null });
  return { mailedTo, link: await mintLink({ ...services, store: { ...store, db: work.db } }, id, purpose) };
}

/** It replaces the user's earlier links of this kind. */
export function issueLink(
  services: AccountServices,
  audited: AuditedStore,
  { id }: User,
  purpose: OperatorPurpose,
  options: LinkOptions,
): Promise<SentLink> {
  return change(audited, async (work) => {
    const user = await findUserById(work.db, id);
    if (!user) throw notFound('The user has been removed');
    return issueWithin(services, work, user, purpose, options);
  });
}

/** Adds a user who has no password until they use the link. */
export async function invite(
  services: AccountServices,
  audited: AuditedStore,
  input: z.input<typeof userInput>,
  options: LinkOptions,
): Promise<{ user: User; sent: SentLink }> {
  let sent: SentLink = { mailedTo: null, link: null };
  const andThen = async (work: Change, user: User): Promise<void> => {
    sent = await issueWithin(services, work, user, 'invitation', options);
  };
  return { user: await services.users.add(audited, input, { isInvited: true, andThen }), sent };
}
