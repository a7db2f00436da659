import type { AuthorizationCode } from 'oidc-provider';
import { digestOf, type Store } from '../../storage/store.js';
import type { Issuer, TokenResponse } from '../../tokens/issuer.js';
import type { Minter } from '../../tokens/minter.js';
import { IDENTITY_SCOPES } from '../../tokens/scopes.js';
import { findSignedIn } from '../../users/queries.js';
import type { User } from '../../users/user.js';
import { type ClientRequest, invalidGrant } from '../request.js';

/** Follows from the code, so that a replay knows which session to end. */
export function sessionIdOfCode(code: string): string {
  return digestOf(`session of ${code}`).slice(0, 32);
}

/** OpenID Connect Core §5.4 */
export function identityClaims(user: User, scopes: readonly string[]): object {
  const profile = {
    preferred_username: user.username,
    given_name: user.firstName ?? undefined,
    family_name: user.lastName ?? undefined,
  };
  return {
    sub: user.id,
    ...(scopes.includes('profile') && profile),
    ...(scopes.includes('email') && { email: user.email ?? undefined }),
  };
}

/** RFC 6749 §4.1.4, for a code that oidc-provider has checked and spent. */
export async function tokensForCode(
  { store, issuer, minter }: { store: Store; issuer: Issuer; minter: Minter },
  { client }: ClientRequest,
  code: AuthorizationCode,
): Promise<TokenResponse> {
  const user = await findSignedIn(store.db, code.accountId ?? '');
  if (!user) throw invalidGrant('The user’s sign-in has ended');
  const scopes = [...code.scopes].filter((scope) => client.scopes.includes(scope) || IDENTITY_SCOPES.includes(scope));
  const { amr = [], nonce, authTime } = code;
  const id = sessionIdOfCode(code.jti);
  const response = await issuer.forUser({ client, user, scopes, amr, id, browserId: code.sessionUid });
  if (!scopes.includes('openid')) return response;
  const claims = { ...identityClaims(user, scopes), sid: id, amr, nonce, auth_time: authTime };
  return { ...response, id_token: await minter.identity(client, claims, response.access_token) };
}
