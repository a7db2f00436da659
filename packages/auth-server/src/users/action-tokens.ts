import { createHmac } from 'node:crypto';
import type { Database } from '@keyturn/service/database/open';
import type { Vault } from '../keys/vault.js';
import type { Change } from '../storage/change.js';
import { readCounters } from '../storage/counters.js';
import { digestOf, newId } from '../storage/ids.js';
import type { Store } from '../storage/store.js';
import { findUserById } from './queries.js';
import type { User } from './user.js';

/** Longer than its mail can wait in the outbox. */
const UNSENT_MS = 30 * 86_400_000;

export type ActionPurpose = 'reset' | 'invitation' | 'verification' | 'address-change';

/** What a link lets its holder do, once. It is stored when it is asked for, and gets its token when it goes out. */
export interface Action {
  id: string;
  digest: string | null;
  purpose: ActionPurpose;
  userId: string;
  userStamp: string;
  /** Where the link is mailed, and so what using it proves. Null for a link that an operator hands over. */
  email: string | null;
  /** The app from whose sign-in page it was asked for. */
  clientId: string | null;
  timeline: number;
  expiresAtMs: number;
}

export type ActionRequest = Pick<Action, 'purpose' | 'email'> & { clientId?: string | undefined };
export type LiveAction = Action & { user: User };

export async function addAction(
  { db, counters, latestMs }: Change,
  user: User,
  { purpose, email, clientId }: ActionRequest,
): Promise<string> {
  const id = newId();
  const owner = { userId: user.id, userStamp: user.sessionStamp, timeline: counters.timeline };
  await db('actionTokens').insert({ id, purpose, email, clientId, ...owner, expiresAtMs: latestMs + UNSENT_MS });
  return id;
}

/** Starts the link's lifetime, and keeps the token's digest. It is derived, so a mail that comes twice has one link. */
export async function mintToken({ db, now }: Store, vault: Vault, id: string, lifetimeMs: number): Promise<string> {
  const token = createHmac('sha256', vault.derive('action tokens')).update(id).digest('base64url');
  await db('actionTokens')
    .where({ id })
    .update({ digest: digestOf(token), expiresAtMs: now() + lifetimeMs });
  return token;
}

/** Nothing once it has been used or withdrawn, or the user's sessions have been ended, as a new password does. */
export async function findAction(
  db: Database,
  which: { id: string } | { digest: string },
): Promise<LiveAction | undefined> {
  const action = await db<Action>('actionTokens').where(which).first();
  const user = action && (await findUserById(db, action.userId));
  if (!user?.enabled || !action) return undefined;
  if (action.purpose !== 'address-change' && action.email !== null && action.email !== user.email) return undefined;
  // A restore brings back links that have been used since.
  if (action.timeline !== (await readCounters(db)).timeline) return undefined;
  // A verification gives its holder nothing, so setting up a second factor first need not void it.
  return action.purpose === 'verification' || action.userStamp === user.sessionStamp ? { ...action, user } : undefined;
}

export async function findActionByToken(
  db: Database,
  nowMs: number,
  token: string,
  purposes: readonly ActionPurpose[],
): Promise<LiveAction | undefined> {
  const action = await findAction(db, { digest: digestOf(token) });
  return action && action.expiresAtMs > nowMs && purposes.includes(action.purpose) ? action : undefined;
}

export async function dropActions(db: Database, which: Pick<Action, 'userId'> & Partial<Action>): Promise<void> {
  await db('actionTokens').where(which).delete();
}

/** A link of this kind that is on its way, or can still be used. */
export async function findOpenAction(
  { db, now }: Store,
  user: User,
  purpose: ActionPurpose,
): Promise<Action | undefined> {
  const { timeline } = await readCounters(db);
  return db<Action>('actionTokens')
    .where({ userId: user.id, userStamp: user.sessionStamp, purpose, timeline })
    .where('expiresAtMs', '>', now())
    .first();
}

export async function pendingAddressOf(store: Store, user: User): Promise<string | undefined> {
  return (await findOpenAction(store, user, 'address-change'))?.email ?? undefined;
}
