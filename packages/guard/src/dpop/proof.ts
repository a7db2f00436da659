// RFC 9449 §4.3, for a request that has an access token.
import { createHash } from 'node:crypto';
import { Readable } from 'node:stream';
import { GuardError, invalidProof, invalidToken, unavailable } from '../errors.js';
import type { Shared } from '../options.js';
import type { Principal } from '../principal.js';
import type { GuardRequest } from '../request.js';
import { boundKeyOf } from './binding.js';
import { publicBaseOf, requireSameCall } from './called-url.js';
import { ReplayMemory } from './replay-memory.js';
import { signatureVerifier } from './signature.js';

const MAX_PROOF_LENGTH = 8192;
/** A proof is remembered past its end, for servers that share a store and whose clocks differ. */
const KEEP_LONGER_MS = 5000;

function proofIn({ headers }: GuardRequest): string {
  // Node joins repeated headers with a comma, which no JWT has.
  const proof = String(headers.dpop ?? '');
  if (proof === '') throw invalidProof('The request has no DPoP header');
  if (proof.includes(',')) throw invalidProof('The request has more than one proof');
  if (proof.length > MAX_PROOF_LENGTH) throw invalidProof(`The proof is longer than ${MAX_PROOF_LENGTH} characters`);
  return proof;
}

/** Node's own request, which stands for one arrival. A plain object may describe any number of them. */
function arrivalOf(request: GuardRequest & { raw?: unknown; req?: unknown }): Readable | undefined {
  return [request, request.raw, request.req].find((candidate) => candidate instanceof Readable);
}

/** Not the key or the token, of which one caller can have any number. */
const callerOf = ({ issuer, subject, username, clientId }: Principal): string =>
  `${issuer} ${subject ?? username ?? clientId}`;

type CheckProof = (request: GuardRequest, token: string, principal: Principal) => Promise<void>;

/** Takes a token that has been verified, and rejects unless the request proves that it holds the token's key. */
export function proofChecker(shared: Shared): CheckProof {
  const { now, proofMaxAgeSeconds } = shared;
  const publicBases = shared.publicUrls.map(publicBaseOf);
  const store = shared.replayStore ?? new ReplayMemory(shared.maxRememberedProofs, shared.monotonicMs);
  const verifySignature = signatureVerifier(now, proofMaxAgeSeconds);
  // A request may meet several rules on its way, and is no replay of itself.
  const checked = new WeakMap<Readable, { token: string; outcome: Promise<void> }>();

  async function spend(id: string, keepMs: number, caller: string): Promise<boolean> {
    try {
      return (await store.spend(id, keepMs, caller)) === true;
    } catch (cause) {
      throw cause instanceof GuardError ? cause : unavailable('The proof cannot be checked for replay just now', cause);
    }
  }

  const check: CheckProof = async (request, token, principal) => {
    const thumbprint = boundKeyOf(principal.claims);
    if (thumbprint === undefined) throw invalidToken('The token is not bound to a key, and needs the Bearer scheme');
    const { jti, htm, htu, ath, iat = 0 } = await verifySignature(proofIn(request), thumbprint);
    if (typeof jti !== 'string' || jti === '') throw invalidProof("The proof's jti is not accepted");
    requireSameCall(request, publicBases, htm, htu);
    if (ath !== createHash('sha256').update(token).digest('base64url'))
      throw invalidProof("The proof's ath is that of another token");
    const [ageMs, maxAgeMs] = [now() - iat * 1000, proofMaxAgeSeconds * 1000];
    if (Math.abs(ageMs) > maxAgeMs)
      throw invalidProof(
        `The proof's iat is more than ${proofMaxAgeSeconds} s in the ${ageMs > 0 ? 'past' : 'future'}`,
      );
    // A digest has a fixed size. With the key in it, nobody can use up the ids of another.
    const id = createHash('shake128', { outputLength: 16 }).update(`${thumbprint} ${jti}`).digest('base64url');
    const isFirst = await spend(id, Math.ceil(maxAgeMs - ageMs) + KEEP_LONGER_MS, callerOf(principal));
    if (!isFirst) throw invalidProof('The proof has been used before');
  };

  return (request, token, principal) => {
    const arrival = arrivalOf(request);
    const earlier = arrival && checked.get(arrival);
    if (earlier?.token === token) return earlier.outcome;
    const outcome = check(request, token, principal);
    if (arrival) checked.set(arrival, { token, outcome });
    return outcome;
  };
}
