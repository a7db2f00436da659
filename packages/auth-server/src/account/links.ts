import { conflict, Problem } from '@keyturn/service/problem';
import { urlAt } from '../oauth/discovery.js';
import type { Settings } from '../settings.js';
import type { Store } from '../storage/store.js';
import { type ActionPurpose, findActionByToken, type LiveAction, mintToken } from '../users/action-tokens.js';
import type { AccountServices } from './services.js';

export const ACCOUNT_PATHS = {
  account: '/account',
  forgot: '/account/forgot',
  setPassword: '/account/set-password',
  confirmAddress: '/account/confirm-address',
} as const;

export const PASSWORD_PURPOSES = ['reset', 'invitation'] as const;
export const ADDRESS_PURPOSES = ['verification', 'address-change'] as const;

const ADDRESS_LINK_MS = 86_400_000;

export const lifetimeOf = ({ resetLinkTtl, invitationTtl }: Settings, purpose: ActionPurpose): number =>
  ({
    reset: resetLinkTtl,
    invitation: invitationTtl,
    verification: ADDRESS_LINK_MS,
    'address-change': ADDRESS_LINK_MS,
  })[purpose];

/** Built from the issuer setting, never from a request's Host. */
export async function mintLink(
  { store, vault, settings }: AccountServices,
  id: string,
  purpose: ActionPurpose,
): Promise<string> {
  const path =
    purpose === 'reset' || purpose === 'invitation' ? ACCOUNT_PATHS.setPassword : ACCOUNT_PATHS.confirmAddress;
  return `${urlAt(settings.issuer, path)}?token=${await mintToken(store, vault, id, lifetimeOf(settings, purpose))}`;
}

export const DEAD_LINK = 'invalid_token';

/** Reading it does not spend it. */
export async function requireLink(
  { db, now }: Store,
  token: string,
  purposes: readonly ActionPurpose[],
): Promise<LiveAction> {
  const action = await findActionByToken(db, now(), token.trim(), purposes);
  if (!action) throw new Problem('invalid', DEAD_LINK, 'The link has expired, has already been used, or is incomplete');
  return action;
}

export function requireMail({ mailUrl }: Settings): void {
  if (!mailUrl) throw conflict('This server sends no mail; ask an administrator');
}
