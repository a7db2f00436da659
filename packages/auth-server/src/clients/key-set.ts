import { createPublicKey, type JsonWebKey } from 'node:crypto';
import { z } from 'zod';

export const MAX_KEY_SET_BYTES = 65_536;
const MAX_KEYS = 20;
const MIN_RSA_BITS = 2048;

/** Those with which a client may sign an assertion or a DPoP proof, and the kind of key that each needs. */
const KEY_OF_ALGORITHM = {
  RS256: 'RSA',
  RS384: 'RSA',
  RS512: 'RSA',
  PS256: 'RSA',
  PS384: 'RSA',
  PS512: 'RSA',
  ES256: 'P-256',
  ES384: 'P-384',
  ES512: 'P-521',
  EdDSA: 'Ed25519',
  Ed25519: 'Ed25519',
} as const;

export const CLIENT_SIGNING_ALGORITHMS = Object.keys(KEY_OF_ALGORITHM) as (keyof typeof KEY_OF_ALGORITHM)[];

const member = z.string().min(1, 'cannot be empty').max(4096).optional();
const publicMembers = z.object({
  kty: z.string(),
  kid: member,
  alg: member,
  crv: member,
  x: member,
  y: member,
  n: member,
  e: member,
});
const anyKey = z.looseObject({ ...publicMembers.shape, use: member, key_ops: z.array(z.string()).optional() });

export type ClientKey = z.output<typeof publicMembers>;

export interface ClientKeySet {
  keys: ClientKey[];
}

function modulusBits(key: ClientKey): number | undefined {
  return createPublicKey({ key: key as JsonWebKey, format: 'jwk' }).asymmetricKeyDetails?.modulusLength;
}

function whyUnusable(key: z.output<typeof anyKey>): string | undefined {
  if (['d', 'p', 'q', 'k', 'priv'].some((name) => name in key))
    return 'is a private or shared key. Give only the public half, and keep the rest with the client';
  if ((key.use ?? 'sig') !== 'sig' || key.key_ops?.every((operation) => !['sign', 'verify'].includes(operation)))
    return 'is not for signatures: its use must be sig, and its key_ops must have verify';
  const kind = key.kty === 'RSA' ? key.kty : key.crv;
  const fitting = CLIENT_SIGNING_ALGORITHMS.filter((algorithm) => KEY_OF_ALGORITHM[algorithm] === kind);
  if (fitting.length === 0) return 'is not an RSA, P-256, P-384, P-521 or Ed25519 key';
  if (key.alg !== undefined && !fitting.some((algorithm) => algorithm === key.alg))
    return `has an alg that is not one of ${fitting.join(', ')}`;
  try {
    if ((modulusBits(key) ?? MIN_RSA_BITS) < MIN_RSA_BITS) return `has fewer than ${MIN_RSA_BITS} bits`;
  } catch {
    return 'is not a whole public key';
  }
  return undefined;
}

/** What is stored has the public members alone. */
const clientKey = anyKey
  .superRefine((key, context) => {
    const message = whyUnusable(key);
    if (message) context.addIssue({ code: 'custom', message });
  })
  // EdDSA and Ed25519 are two names for the one algorithm of such a key, and a client may use either.
  .transform((key) => publicMembers.parse(key.crv === 'Ed25519' ? { ...key, alg: undefined } : key));

/** A JWK set (RFC 7517 §5) that an operator gives. Every key in it must be of use. */
export const clientKeySet: z.ZodType<ClientKeySet> = z.object({
  keys: z.array(clientKey).min(1, 'has no key').max(MAX_KEYS, `has more than ${MAX_KEYS} keys`),
});

/** A set that a client publishes may serve other purposes too, so the keys that are of no use here are passed over. */
export const usableKeys = (published: readonly unknown[]): ClientKey[] =>
  published.flatMap((key) => clientKey.safeParse(key).data ?? []).slice(0, MAX_KEYS);
