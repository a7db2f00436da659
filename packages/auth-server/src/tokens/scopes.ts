import { Problem } from '@keyturn/service/problem';
import type { Client } from '../clients/client.js';
import { isAdminScope } from '../clients/client.js';
import type { User } from '../users/user.js';

/** These say what an ID token and userinfo show. Any client with the code grant may ask for them. */
export const IDENTITY_SCOPES = ['openid', 'profile', 'email'];

/** OpenID Connect defines these too. Keyturn has no such claims, and the client's grants decide on refresh tokens. */
const EMPTY_SCOPES = ['address', 'phone', 'offline_access'];

export const isOpenIdScope = (scope: string): boolean =>
  IDENTITY_SCOPES.includes(scope) || EMPTY_SCOPES.includes(scope);

export const mayHaveScope = (client: Client, scope: string): boolean =>
  client.scopes.includes(scope) || IDENTITY_SCOPES.includes(scope);

const invalidScope = (message: string): Problem => new Problem('invalid', 'invalid_scope', message);

export const splitScopes = (parameter = ''): string[] => [...new Set(parameter.split(' ').filter(Boolean))];

/** What an authorization request asks for, less the scopes that give nothing. */
export function scopesAskedInBrowser(parameter: string | undefined, own: readonly string[]): readonly string[] {
  const asked = splitScopes(parameter);
  if (asked.length === 0) return own;
  const kept = asked.filter((scope) => own.includes(scope) || !EMPTY_SCOPES.includes(scope));
  // The provider gives no code for no scope, and this is the least that it can give.
  return kept.length > 0 ? kept : ['openid'];
}

/** RFC 6749 §3.3: no scope asked means all that are allowed. */
export function grantedScopes(asked: readonly string[], allowed: readonly string[]): readonly string[] {
  const refused = asked.find((scope) => !allowed.includes(scope));
  if (refused !== undefined) throw invalidScope(`Invalid scope: ${refused.slice(0, 128)}`);
  return asked.length > 0 ? asked : allowed;
}

/** As `grantedScopes`, but OpenID Connect's scopes never fail a user's request: the answer's `scope` leaves them out. */
export function grantedUserScopes(parameter: string | undefined, allowed: readonly string[]): readonly string[] {
  const asked = splitScopes(parameter);
  // offline_access names no access, so with it alone a request has asked for no scope in particular.
  if (asked.every((scope) => scope === 'offline_access' && !allowed.includes(scope))) return allowed;
  const kept = asked.filter((scope) => allowed.includes(scope) || !isOpenIdScope(scope));
  return kept.length === 0 ? [] : grantedScopes(kept, allowed);
}

/** Whatever the client may ask for, only an administrator gets the admin API's scopes. */
export function scopesFor(user: User, scopes: readonly string[]): readonly string[] {
  const kept = user.admin ? scopes : scopes.filter((scope) => !isAdminScope(scope));
  if (kept.length === 0 && scopes.length > 0) throw invalidScope('Only an administrator can have these scopes');
  return kept;
}
