import { createHash, randomUUID } from 'node:crypto';
import { calculateJwkThumbprint, exportJWK, generateKeyPair, SignJWT } from 'jose';

/** A client's DPoP key. `claims` and `header` replace what a right proof would have. */
export async function newProofKey(alg = 'ES256') {
  const pair = await generateKeyPair(alg, { extractable: true });
  const jwk = await exportJWK(pair.publicKey);
  const proof = (htm, htu, token, { claims, header, signWith = pair.privateKey } = {}) => {
    const ath = token && createHash('sha256').update(token).digest('base64url');
    return new SignJWT({ jti: randomUUID(), iat: Math.floor(Date.now() / 1000), htm, htu, ath, ...claims })
      .setProtectedHeader({ alg, typ: 'dpop+jwt', jwk, ...header })
      .sign(signWith);
  };
  return {
    pair,
    jwk,
    jkt: await calculateJwkThumbprint(jwk),
    proof,
    headers: async (htm, htu, token, changes) => ({
      authorization: `DPoP ${token}`,
      dpop: await proof(htm, htu, token, changes),
    }),
  };
}
