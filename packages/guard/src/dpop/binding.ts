import { type Claims, isRecord } from '../claims.js';
import { GuardError, invalidToken } from '../errors.js';
import type { Principal } from '../principal.js';

/** Keycloak adds a member that says what its `jkt` is for. */
const isOfDpop = ([name, value]: [string, unknown]): boolean =>
  name === 'jkt' || (name === 'kc-jkt-type' && value === 'DPoP');

/** The thumbprint of the key that a token is bound to (RFC 9449 §6). Throws for a binding that nothing here checks. */
export function boundKeyOf({ cnf, token_type: type }: Claims): string | undefined {
  if (cnf === undefined) {
    // An introspection's answer. Taking it for a bearer token would let in whoever has stolen it.
    if (typeof type === 'string' && type.toLowerCase() === 'dpop') throw invalidToken('The DPoP token names no key');
    return undefined;
  }
  if (isRecord(cnf) && typeof cnf.jkt === 'string' && Object.entries(cnf).every(isOfDpop)) return cnf.jkt;
  throw invalidToken('The token is sender-constrained by something other than a DPoP key');
}

/** RFC 9449 §7.2. */
export function asBearer(principal: Principal): Principal {
  if (boundKeyOf(principal.claims) === undefined) return principal;
  const message = 'The token is bound to a key, and needs the DPoP scheme and a proof';
  throw new GuardError('invalid_token', message, { challenge: 'both' });
}
