import { randomBytes } from 'node:crypto';
import { invalid } from '@keyturn/service/problem';
import { ARGON2, hashArgon2, verifyArgon2 } from './argon2.js';
import { DIGESTS, type DigestName, type ForeignHash, parseForeignHash, type SlowHash } from './formats.js';
import type { HashQueue } from './queue.js';

const WRAPPED = /^\{wrapped:([\w-]+):([\w-]*)\}(.+)$/;

const unpadded = (bytes: number): string => randomBytes(bytes).toString('base64').replaceAll('=', '');
const OWN_PREFIX = `$argon2id$v=19$m=${ARGON2.memoryCost},t=${ARGON2.timeCost},p=${ARGON2.parallelism}$`;
/** Costs what a real hash costs, and matches no password. */
const DECOY = `${OWN_PREFIX}${unpadded(16)}$${unpadded(32)}`;

/** Keyturn's own hashes are bare PHC strings; imported ones start with `{`. */
export function isImportedHash(stored: string): boolean {
  return stored.startsWith('{');
}

export function hashFormat(stored: string): string {
  return isImportedHash(stored) ? (/^\{(wrapped:[\w-]+|\w+)/.exec(stored)?.[1] ?? '') : 'argon2id';
}

/** A hash as it is to be stored: one that Keyturn has stored before, or a slow one from elsewhere. Throws otherwise. */
export function storableHash(text: string): string {
  const [, name, , inner] = WRAPPED.exec(text) ?? [];
  const isWrapped = inner?.startsWith(OWN_PREFIX) === true && Object.hasOwn(DIGESTS, name ?? '');
  const foreign = parseForeignHash(isWrapped ? inner : text, 'plain');
  if (foreign.kind !== 'slow') throw invalid('must be an argon2, bcrypt, scrypt or PBKDF2 hash, as export writes it');
  return isWrapped || text.startsWith(OWN_PREFIX) ? text : foreign.stored;
}

function check(stored: string, password: string): Promise<boolean> {
  // NIST SP 800-63B: normalize, so that the same password typed on another keyboard matches.
  if (!isImportedHash(stored)) return verifyArgon2(stored, password.normalize('NFKC'));
  const [, name, salt = '', inner] = WRAPPED.exec(stored) ?? [];
  if (inner)
    return verifyArgon2(inner, DIGESTS[name as DigestName](password, Buffer.from(salt, 'base64url')).toString('hex'));
  const foreign = parseForeignHash(stored);
  if (foreign.kind !== 'slow') throw new Error('A fast digest is stored unwrapped');
  return foreign.verify(password);
}

/** All hashing goes through here, and so through the bounded queue. */
export class Passwords {
  constructor(readonly queue: HashQueue) {}

  hash(password: string): Promise<string> {
    return this.queue.run(() => hashArgon2(password.normalize('NFKC')));
  }

  /** With no stored hash, takes as long as with one and says no. */
  verify(stored: string | null | undefined, password: string): Promise<boolean> {
    return this.queue.run(() => check(stored ?? DECOY, password));
  }

  /** Whether a plain or fast hash has changed since `stored` was made of it. An upgraded digest cannot tell. */
  async differs(stored: string, foreign: Exclude<ForeignHash, SlowHash>): Promise<boolean> {
    if (foreign.kind === 'plain') return !(await this.verify(stored, foreign.password));
    return isImportedHash(stored) && !(await this.verify(WRAPPED.exec(stored)?.[3], foreign.digest.toString('hex')));
  }

  async adopt(foreign: ForeignHash): Promise<string> {
    if (foreign.kind === 'slow') return foreign.stored;
    if (foreign.kind === 'plain') return this.hash(foreign.password);
    return `{wrapped:${foreign.format}:${foreign.salt.toString('base64url')}}${await this.hash(foreign.digest.toString('hex'))}`;
  }
}
