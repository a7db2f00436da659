import { unescape as percentDecoded } from 'node:querystring';
import { Problem } from '@keyturn/service/problem';
import type { Client } from '../clients/client.js';
import { isAdminScope, SCOPE_SYNTAX } from '../clients/client.js';
import { MAX_LIST_LENGTH } from '../users/fields.js';
import type { User } from '../users/user.js';

/** These say what an ID token and userinfo show. Any client with the code grant may ask for them. */
export const IDENTITY_SCOPES = ['openid', 'profile', 'email'];

/** OpenID Connect defines these too. Keyturn has no such claims, and the client's grants decide on refresh tokens. */
const EMPTY_SCOPES = ['address', 'phone', 'offline_access'];

export const isOpenIdScope = (scope: string): boolean =>
  IDENTITY_SCOPES.includes(scope) || EMPTY_SCOPES.includes(scope);

/** What may be asked for: a client's scopes, or at a refresh those of the session. */
interface ScopeAllowance {
  scopes: readonly string[];
  anyScope: boolean;
}

/** An API may ignore case, split at commas, or decode a header, and must still not find an admin scope. */
const resemblesAdminScope = (scope: string): boolean => /keyturn:/i.test(percentDecoded(scope));

export const isAllowedScope = ({ scopes, anyScope }: ScopeAllowance, scope: string): boolean =>
  scopes.includes(scope) || (anyScope && SCOPE_SYNTAX.test(scope) && !resemblesAdminScope(scope));

export const mayHaveScope = (client: Client, scope: string): boolean =>
  isAllowedScope(client, scope) || IDENTITY_SCOPES.includes(scope);

/** A client's whole list, with OpenID Connect's scopes beside it. */
export const MAX_ASKED_SCOPES = MAX_LIST_LENGTH + IDENTITY_SCOPES.length + EMPTY_SCOPES.length;
export const TOO_MANY_SCOPES = `A request may ask for at most ${MAX_ASKED_SCOPES} scopes`;

export const invalidScope = (message: string): Problem => new Problem('invalid', 'invalid_scope', message);

export const splitScopes = (parameter = ''): string[] => [...new Set(parameter.split(' ').filter(Boolean))];

/** What an authorization request asks for, less the scopes that give nothing. */
export function scopesAskedInBrowser(parameter: string | undefined, allowance: ScopeAllowance): readonly string[] {
  const asked = splitScopes(parameter);
  if (asked.length === 0) return allowance.scopes;
  const isEmpty = (scope: string): boolean =>
    scope === 'offline_access'
      ? !allowance.scopes.includes(scope)
      : EMPTY_SCOPES.includes(scope) && !isAllowedScope(allowance, scope);
  const kept = asked.filter((scope) => !isEmpty(scope));
  // The provider gives no code for no scope, and this is the least that it can give.
  return kept.length > 0 ? kept : ['openid'];
}

/** RFC 6749 §3.3: no scope asked means all that are listed. */
export function grantedScopes(asked: readonly string[], allowance: ScopeAllowance): readonly string[] {
  const refused = asked.find((scope) => !isAllowedScope(allowance, scope));
  if (refused !== undefined) throw invalidScope(`Invalid scope: ${refused.slice(0, 128)}`);
  if (asked.length > MAX_ASKED_SCOPES) throw invalidScope(TOO_MANY_SCOPES);
  return asked.length > 0 ? asked : allowance.scopes;
}

/** As `grantedScopes`, but OpenID Connect's scopes never fail a user's request: the answer's `scope` leaves them out. */
export function grantedUserScopes(parameter: string | undefined, allowance: ScopeAllowance): readonly string[] {
  const asked = splitScopes(parameter);
  // offline_access names no access, so with it alone a request has asked for no scope in particular.
  if (asked.every((scope) => scope === 'offline_access' && !allowance.scopes.includes(scope))) return allowance.scopes;
  const kept = asked.filter((scope) => isAllowedScope(allowance, scope) || !isOpenIdScope(scope));
  return kept.length === 0 ? [] : grantedScopes(kept, allowance);
}

/** Whatever the client may ask for, only an administrator gets the admin API's scopes. */
export function scopesFor(user: User, scopes: readonly string[]): readonly string[] {
  const kept = user.admin ? scopes : scopes.filter((scope) => !isAdminScope(scope));
  if (kept.length === 0 && scopes.length > 0) throw invalidScope('Only an administrator can have these scopes');
  return kept;
}
