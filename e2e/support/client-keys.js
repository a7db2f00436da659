import { createHash, randomUUID } from 'node:crypto';
import { calculateJwkThumbprint, exportJWK, generateKeyPair, SignJWT } from 'jose';
import * as openid from 'openid-client';

const nowSeconds = () => Math.floor(Date.now() / 1000);

/** A key that a client holds, for DPoP proofs and for assertions. `claims` and `header` replace the right ones. */
export async function newClientKey(alg = 'ES256', kid = randomUUID()) {
  const pair = await generateKeyPair(alg, { extractable: true });
  const jwk = await exportJWK(pair.publicKey);
  const sign = (claims, header) =>
    new SignJWT({ jti: randomUUID(), iat: nowSeconds(), ...claims })
      .setProtectedHeader({ alg, ...header })
      .sign(pair.privateKey);
  return {
    pair,
    kid,
    jwk: { ...jwk, kid },
    thumbprint: await calculateJwkThumbprint(jwk),
    proof: (htm, htu, { token, claims, header } = {}) =>
      sign(
        { htm, htu, ath: token && createHash('sha256').update(token).digest('base64url'), ...claims },
        { typ: 'dpop+jwt', jwk, ...header },
      ),
    /** The form's fields. */
    assertion: async (clientId, aud, { claims, header } = {}) => ({
      client_assertion_type: 'urn:ietf:params:oauth:client-assertion-type:jwt-bearer',
      client_assertion: await sign(
        { iss: clientId, sub: clientId, aud, exp: nowSeconds() + 60, ...claims },
        { kid, ...header },
      ),
    }),
  };
}

/** openid-client's configuration, by discovery. */
export const discover = (site, [id, secret], authentication = secret ? undefined : openid.None()) =>
  openid.discovery(new URL(site.url), id, secret || undefined, authentication, {
    execute: [openid.allowInsecureRequests],
  });
