import type { AuthorizationCode } from 'oidc-provider';
import type { SourceChain } from '../../sign-in/source-chain.js';
import { digestOf } from '../../storage/ids.js';
import type { Store } from '../../storage/store.js';
import type { TokenIssuer, TokenResponse } from '../../tokens/issuer.js';
import { IDENTITY_SCOPES } from '../../tokens/scopes.js';
import type { TokenSigner } from '../../tokens/signer.js';
import { findSignedIn } from '../../users/queries.js';
import type { User } from '../../users/user.js';
import { type ClientRequest, invalidGrant, noLongerAdmitted } from '../request.js';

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
  { store, chain, issuer, signer }: { store: Store; chain: SourceChain; issuer: TokenIssuer; signer: TokenSigner },
  { client }: ClientRequest,
  code: AuthorizationCode,
): Promise<TokenResponse> {
  const stored = await findSignedIn(store.db, code.accountId ?? '');
  if (!stored) throw invalidGrant('The user’s sign-in has ended');
  // A browser that is still signed in gets codes with no password, so this is where the source is asked again.
  const checked = await chain.reload(stored);
  if (checked.outcome === 'rejected') {
    await store
      .db('browserRecords')
      .where({ uid: code.sessionUid ?? '' })
      .delete();
    throw noLongerAdmitted(checked.reason);
  }
  const { user } = checked;
  const scopes = [...code.scopes].filter((scope) => client.scopes.includes(scope) || IDENTITY_SCOPES.includes(scope));
  const { amr = [], nonce, authTime } = code;
  const id = sessionIdOfCode(code.jti);
  const response = await issuer.forUser({ client, user, scopes, amr, id, browserId: code.sessionUid });
  if (!scopes.includes('openid')) return response;
  const claims = { ...identityClaims(user, scopes), sid: id, amr, nonce, auth_time: authTime };
  return { ...response, id_token: await signer.identity(client, claims, response.access_token) };
}
