import { invalidToken } from '../errors.js';
import type { Issuer, Loaded } from '../issuer/issuer.js';
import { type Claims, listClaim, type Principal, principalFrom, textClaim } from '../principal.js';

/** A token whose signature or introspection passed, and all that is needed to judge it again later. */
export interface Verified {
  readonly token: string;
  readonly principal: Principal;
  readonly issuer: Issuer;
  readonly loaded: Loaded;
  readonly keyEpoch: number;
  /** When it must be verified anew: its expiry, or the end of an introspection's cache time. */
  readonly untilMs: number;
  /** The token is revoked if the feed has any of these. */
  readonly ids: readonly string[];
  passedVersion: number;
}

export function verified(
  claims: Claims,
  keyId: string | undefined,
  { token, issuer, loaded, keyEpoch, untilMs }: Pick<Verified, 'token' | 'issuer' | 'loaded' | 'keyEpoch' | 'untilMs'>,
): Verified {
  const principal = principalFrom(claims, issuer.options);
  const ids = [keyId, textClaim(claims.jti, 'jti'), principal.sessionId, ...listClaim(claims.stamps, 'stamps')];
  return {
    token,
    principal,
    issuer,
    loaded,
    keyEpoch,
    untilMs,
    ids: ids.filter((id) => id !== undefined),
    passedVersion: -1,
  };
}

export function refuseOtherKinds(claims: Claims): void {
  if (claims.ati !== undefined || claims.typ === 'Refresh' || claims.typ === 'Offline') {
    throw invalidToken('A refresh token is not an access token');
  }
  // How OpenID Connect, Keycloak and Cognito mark an ID token.
  if (claims.at_hash !== undefined || claims.typ === 'ID' || claims.token_use === 'id') {
    throw invalidToken('An ID token is not an access token');
  }
  if (claims.cnf !== undefined) throw invalidToken('A sender-constrained token is not a bearer token');
}
