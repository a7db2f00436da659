import argon2 from 'argon2';

export const ARGON2 = { type: argon2.argon2id, memoryCost: 19_456, timeCost: 2, parallelism: 1 } as const;

type Verify = (hash: string, password: string | Buffer) => Promise<boolean>;

// @node-rs/argon2 is faster on the same hash strings, but has no binary for some platforms.
const faster: Verify | undefined = await import('@node-rs/argon2').then(
  ({ verify }) => verify,
  () => undefined,
);

export const verifyArgon2: Verify = faster ?? argon2.verify;

export function hashArgon2(password: string): Promise<string> {
  return argon2.hash(password, ARGON2);
}
