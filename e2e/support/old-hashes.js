import { createHash, pbkdf2Sync, scryptSync } from 'node:crypto';
import argon2 from 'argon2';
import bcrypt from 'bcrypt';

export const SECRET = 'pässword ﬁ';
const [salt8, salt16] = [Buffer.from('8 bytes!'), Buffer.from('sixteen bytes ok')];
const digest = (name, ...parts) => parts.reduce((hash, part) => hash.update(part), createHash(name)).digest();
const hex = (...parts) => Buffer.concat(parts).toString('hex');
export const bcrypted = bcrypt.hashSync(SECRET, 4).slice(3);
export const phc = await argon2.hash(SECRET, { memoryCost: 4096, timeCost: 3, parallelism: 1 });
export const scrypted = `$a0801$${salt16.toString('base64')}$${scryptSync(SECRET, salt16, 32, { N: 1024, r: 8, p: 1 }).toString('base64')}`;
const ssha = `{SSHA}${Buffer.concat([digest('sha1', SECRET, salt8), salt8]).toString('base64')}`;
const sha = `{SHA}${digest('sha1', SECRET).toString('base64')}`;

/** Hashes of `SECRET`, as Spring writes them. */
export const STRONG = [
  `{bcrypt}$2a${bcrypted}`,
  ...['a', 'b', 'y'].map((version) => `$2${version}${bcrypted}`),
  ...['{argon2}', '{argon2@SpringSecurity_v5_8}', ''].map((id) => id + phc),
  `{pbkdf2}${hex(salt8, pbkdf2Sync(SECRET, salt8, 185_000, 32, 'sha1'))}`,
  `{pbkdf2@SpringSecurity_v5_8}${hex(salt16, pbkdf2Sync(SECRET, salt16, 310_000, 32, 'sha256'))}`,
  `{scrypt}${scrypted}`,
  `{scrypt@SpringSecurity_v5_8}${scrypted}`,
];

/** The same, each with the `--bare-hash` that it needs, if any. */
export const WEAK = [
  [
    `{sha256}${hex(
      salt8,
      Array.from({ length: 1023 }).reduce((last) => digest('sha256', last), digest('sha256', salt8, SECRET)),
    )}`,
  ],
  ...Object.entries({ 'SHA-256': 'sha256', 'SHA-1': 'sha1', MD5: 'md5' }).flatMap(([id, name]) => [
    [`{${id}}${hex(digest(name, SECRET))}`],
    [`{${id}}{c2FsdA==}${hex(digest(name, SECRET, '{c2FsdA==}'))}`],
    [hex(digest(name, SECRET)).toUpperCase(), name],
  ]),
  ...[`{ldap}${ssha}`, `{ldap}${sha}`, ssha, sha, `{noop}${SECRET}`].map((text) => [text]),
  [SECRET, 'plain'],
];
