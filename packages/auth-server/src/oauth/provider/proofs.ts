import { Problem } from '@keyturn/service/problem';
import { calculateJwkThumbprint, decodeJwt, decodeProtectedHeader } from 'jose';
import { errors, type Provider, type TokenEndpointGrantContext } from 'oidc-provider';
import type { Client } from '../../clients/client.js';
import type { SingleUse } from '../../storage/single-use.js';
import { spendProof, validateProof } from './internals.js';
import { requestState } from './state.js';

const invalidProof = (message: string): Problem => new Problem('invalid', 'invalid_dpop_proof', message);

/** Refuses what the provider would take for no proof, or fail on with an error of its own. */
export async function requireWellFormedProof(header: string | string[] | undefined): Promise<void> {
  if (header === undefined) return;
  let nonce: unknown;
  try {
    await calculateJwkThumbprint(decodeProtectedHeader(String(header)).jwk ?? {});
    ({ nonce } = decodeJwt(String(header)));
  } catch {
    throw invalidProof('The DPoP header must be one JWT, with a public key as its jwk');
  }
  if (nonce !== undefined) throw invalidProof('The proof has a nonce, and this server gives none');
}

/** RFC 9449 §4.3. Returns the thumbprint of the key, or nothing for a client that need not send a proof and sent none. */
export async function checkProof(ctx: TokenEndpointGrantContext, client: Client): Promise<string | undefined> {
  await requireWellFormedProof(ctx.headers.dpop);
  const proof = await validateProof(ctx).catch((error: unknown) => {
    if (!(error instanceof errors.InvalidDpopProof)) throw error;
    const { error_description: description = '', error_detail: detail } = error;
    const hint = description.includes('htu') ? `it must be ${ctx.oidc.urlFor('token')}` : detail;
    throw invalidProof(hint ? `${description}: ${hint}` : description);
  });
  if (!proof && client.dpop === 'required') throw invalidProof('This client must send a DPoP proof');
  if (proof) await spendProof(ctx, proof);
  return proof?.thumbprint;
}

/** The provider would look an id up and then store it, which two requests at once could both pass. */
export function useSingleUse(provider: Provider, singleUse: SingleUse): void {
  provider.ReplayDetection.unique = async (issuer, jti, exp = 0) => {
    const state = requestState();
    // An assertion's id is the last thing checked of it, and comes before a proof's.
    const isAssertion = state.hasVerifiedAssertion === true && state.isAssertionRight === undefined;
    const kind = isAssertion ? 'assertion' : 'proof';
    const isFirst = await singleUse.spend(kind, JSON.stringify([issuer, jti]), exp * 1000 - Date.now());
    if (isAssertion) state.isAssertionRight = isFirst;
    return isFirst;
  };
}
