import { decodeProtectedHeader } from 'jose';
import { type Configuration, errors } from 'oidc-provider';
import type { Client } from '../../clients/client.js';
import type { ClientKey } from '../../clients/key-set.js';
import type { PublishedClientKeys } from '../../clients/published-keys.js';
import { requestState } from './state.js';

/** Its id is stored until it expires. Five minutes more allow for a client whose clock is ahead. */
const MAX_LIFETIME_SECONDS = 3600 + 300;

function keyIdIn(assertion: string): unknown {
  try {
    return decodeProtectedHeader(assertion).kid;
  } catch {
    return undefined;
  }
}

/** A key that was made from a PEM file has no id, while the client's library gives it one. */
const underId = (kid: unknown, keys: readonly ClientKey[]): ClientKey[] =>
  keys.map((key) => (key.kid === undefined && typeof kid === 'string' && kid !== '' ? { ...key, kid } : key));

/** The keys that may have signed this request's assertion. Nothing is fetched for a request that has none. */
export async function assertionKeys(published: PublishedClientKeys, { jwks, jwksUri }: Client): Promise<ClientKey[]> {
  const assertion = requestState().call?.parameters.client_assertion;
  if (!assertion) return [];
  const kid = keyIdIn(assertion);
  if (!jwksUri) return underId(kid, jwks?.keys ?? []);
  const fetched = await published.find(jwksUri, kid);
  if (fetched.outcome === 'failed')
    throw new errors.InvalidClientAuth(`the key set at the client's URL ${fetched.reason}`);
  return fetched.keys;
}

/** The provider calls this once the signature holds. */
export const checkAssertionClaims: NonNullable<Configuration['assertJwtClientAuthClaimsAndHeader']> = (
  _ctx,
  { exp },
) => {
  if (Number(exp) > Date.now() / 1000 + MAX_LIFETIME_SECONDS)
    throw new errors.InvalidClientAuth('its exp is more than an hour ahead');
  requestState().hasVerifiedAssertion = true;
};
