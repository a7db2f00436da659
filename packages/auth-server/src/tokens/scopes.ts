import { Problem } from '@keyturn/service/problem';
import { isAdminScope } from '../clients/client.js';
import type { TokenUser } from './claims.js';

/** These say what an ID token and userinfo show. Any client with the code grant may ask for them. */
export const IDENTITY_SCOPES = ['openid', 'profile', 'email'];

const invalidScope = (message: string): Problem => new Problem('invalid', 'invalid_scope', message);

/** RFC 6749 §3.3: no scope asked means all that are allowed. */
export function requestedScopes(parameter: string | undefined, allowed: readonly string[]): readonly string[] {
  if (!parameter?.trim()) return allowed;
  const asked = [...new Set(parameter.trim().split(/ +/))];
  const refused = asked.find((scope) => !allowed.includes(scope));
  if (refused !== undefined) throw invalidScope(`Invalid scope: ${refused.slice(0, 128)}`);
  return asked;
}

/** Whatever the client may ask for, only an administrator gets the admin API's scopes. */
export function scopesFor(user: TokenUser, scopes: readonly string[]): readonly string[] {
  const kept = user.admin ? scopes : scopes.filter((scope) => !isAdminScope(scope));
  if (kept.length === 0 && scopes.length > 0) throw invalidScope('Only an administrator can have these scopes');
  return kept;
}
