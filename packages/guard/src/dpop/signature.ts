import {
  type CryptoKey,
  calculateJwkThumbprint,
  decodeProtectedHeader,
  EmbeddedJWK,
  errors,
  type JWTPayload,
  jwtVerify,
} from 'jose';
import { LRUCache } from 'lru-cache';
import { ALGORITHMS } from '../algorithms.js';
import { isRecord } from '../claims.js';
import { GuardError, invalidProof } from '../errors.js';

/** RFC 7518 §6. jose looks only for `d`. */
const PRIVATE_MEMBERS = ['d', 'p', 'q', 'dp', 'dq', 'qi', 'oth', 'k'];
/** In characters of the proofs that brought the keys: about 10,000 of ES256. */
const KEY_CACHE_SIZE = 5_000_000;

interface ProofKey {
  key: CryptoKey;
  thumbprint: string;
}

async function keyIn(proof: string): Promise<ProofKey> {
  const header = decodeProtectedHeader(proof);
  const { alg = '', jwk } = header;
  if (!ALGORITHMS.includes(alg)) throw invalidProof("The proof's algorithm is not accepted");
  if (!isRecord(jwk) || PRIVATE_MEMBERS.some((name) => name in jwk))
    throw invalidProof("The proof's jwk must be a public key");
  return { key: await EmbeddedJWK(header), thumbprint: await calculateJwkThumbprint(jwk) };
}

function refusal(error: unknown): GuardError {
  if (error instanceof GuardError) return error;
  if (error instanceof errors.JWSSignatureVerificationFailed) return invalidProof("The proof's signature is wrong");
  if (error instanceof errors.JWTClaimValidationFailed || error instanceof errors.JWTExpired)
    return invalidProof(`The proof's ${error.claim} is ${error.reason === 'missing' ? 'missing' : 'not accepted'}`);
  return invalidProof('The proof is malformed');
}

/** Gives the claims of a proof that the key with this thumbprint signed. Keys are cached, and verdicts never. */
export function signatureVerifier(
  now: () => number,
  clockTolerance: number,
): (proof: string, thumbprint: string) => Promise<JWTPayload> {
  // By the encoded header, which a client repeats in every proof, and which has both the key and its algorithm.
  const keys = new LRUCache<string, ProofKey>({ maxSize: KEY_CACHE_SIZE });
  const checks = { typ: 'dpop+jwt', requiredClaims: ['jti', 'htm', 'htu', 'iat', 'ath'], clockTolerance };
  return async (proof, thumbprint) => {
    try {
      const header = proof.slice(0, proof.indexOf('.'));
      const cached = keys.get(header);
      const found = cached ?? (await keyIn(proof));
      // RFC 9449 §7.1 gives this one as the token's fault.
      if (found.thumbprint !== thumbprint)
        throw new GuardError('invalid_token', "The token is bound to another key than the proof's");
      const { payload } = await jwtVerify(proof, found.key, { ...checks, currentDate: new Date(now()) });
      if (!cached) keys.set(header, found, { size: proof.length });
      return payload;
    } catch (error) {
      throw refusal(error);
    }
  };
}
