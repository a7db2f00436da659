import { createHash, pbkdf2, scrypt, timingSafeEqual } from 'node:crypto';
import { promisify } from 'node:util';
import { invalid } from '@keyturn/service/problem';
import { verifyArgon2 } from './argon2.js';

export const BARE_HASHES = ['sha256', 'sha1', 'md5', 'pbkdf2', 'plain'] as const;
export type BareHash = (typeof BARE_HASHES)[number];

const MAX_BCRYPT_COST = 15;
const MAX_MEMORY_BYTES = 256 * 2 ** 20;
const MAX_PASSES = 10;
const MAX_LANES = 16;

/** A hash that is slow enough to be stored as it came. `stored` parses back to the same. */
export interface SlowHash {
  kind: 'slow';
  format: string;
  stored: string;
  verify(password: string): Promise<boolean>;
}

/** A fast digest, which is stored only inside an argon2id hash. */
export interface FastHash {
  kind: 'fast';
  format: DigestName;
  salt: Buffer;
  digest: Buffer;
}

export type ForeignHash = SlowHash | FastHash | { kind: 'plain'; format: 'plain'; password: string };

const once = (algorithm: string) => (password: string, salt: Buffer) =>
  createHash(algorithm).update(password).update(salt).digest();

export const DIGESTS = {
  md5: once('md5'),
  sha1: once('sha1'),
  sha256: once('sha256'),
  'sha256-1024'(password: string, salt: Buffer): Buffer {
    let digest: Buffer = Buffer.concat([salt, Buffer.from(password)]);
    for (let round = 0; round < 1024; round++) digest = createHash('sha256').update(digest).digest();
    return digest;
  },
};
export type DigestName = keyof typeof DIGESTS;

const DIGEST_BYTES = { md5: 16, sha1: 20, sha256: 32 };

function malformed(format: string): never {
  throw invalid(`the ${format} hash is malformed or cut off`);
}

function hex(text: string, bytes: number, format: string): Buffer {
  return text.length === bytes * 2 && /^[0-9a-f]*$/i.test(text) ? Buffer.from(text, 'hex') : malformed(format);
}

function bcrypt(text: string): SlowHash {
  const cost = Number((/^\$2[aby]\$(0[4-9]|[1-3]\d)\$[./A-Za-z0-9]{53}$/.exec(text) ?? malformed('bcrypt'))[1]);
  if (cost > MAX_BCRYPT_COST) throw invalid(`the bcrypt cost ${cost} is above the limit of ${MAX_BCRYPT_COST}`);
  // The three versions agree on the 72 bytes that count, and the library knows no $2y$.
  const verify = async (password: string): Promise<boolean> =>
    (await import('bcrypt')).compare(Buffer.from(password).subarray(0, 72), `$2b${text.slice(3)}`);
  return { kind: 'slow', format: 'bcrypt', stored: `{bcrypt}${text}`, verify };
}

function argon2(text: string): SlowHash {
  const shape =
    /^\$argon2(?:id|i|d)\$(?:v=(?:16|19)\$)?((?:[mtp]=[1-9]\d*,?){3})\$[A-Za-z0-9+/]{11,86}\$[A-Za-z0-9+/]{14,172}$/;
  const parameters = (shape.exec(text) ?? malformed('argon2'))[1] ?? '';
  const [m = 0, t = 0, p = 0] = ['m', 't', 'p'].map((name) =>
    Number(new RegExp(`${name}=(\\d+)`).exec(parameters)?.[1] ?? 0),
  );
  if (t < 1 || p < 1 || m < 8 * p) malformed('argon2');
  if (m * 1024 > MAX_MEMORY_BYTES || t > MAX_PASSES || p > MAX_LANES) {
    throw invalid(`the argon2 cost is above the limit of 256 MiB, t=${MAX_PASSES}, p=${MAX_LANES}`);
  }
  // With no version, a PHC string means version 16.
  const versioned = text.includes('$v=') ? text : text.replace(/^\$\w+/, '$&$$v=16');
  return {
    kind: 'slow',
    format: 'argon2',
    stored: `{argon2}${text}`,
    verify: (password) => verifyArgon2(versioned, password),
  };
}

function pbkdf2Of(id: string, saltBytes: number, rounds: number, digest: string): (text: string) => SlowHash {
  return (text) => {
    const bytes = hex(text, saltBytes + 32, 'pbkdf2');
    const verify = async (password: string): Promise<boolean> =>
      timingSafeEqual(
        await promisify(pbkdf2)(password, bytes.subarray(0, saltBytes), rounds, 32, digest),
        bytes.subarray(saltBytes),
      );
    return { kind: 'slow', format: 'pbkdf2', stored: `{${id}}${text}`, verify };
  };
}

function scryptOf(text: string): SlowHash {
  const [, packed = '', salt = '', encoded = ''] =
    /^\$([0-9a-f]{5,8})\$([A-Za-z0-9+/=]+)\$([A-Za-z0-9+/=]{20,344})$/i.exec(text) ?? malformed('scrypt');
  const bits = Number.parseInt(packed, 16);
  const [log2, r, p] = [bits >>> 16, (bits >> 8) & 0xff, bits & 0xff];
  const key = Buffer.from(encoded, 'base64');
  if (log2 < 1 || r < 1 || p < 1 || log2 >= 16 * r || key.length < 14) malformed('scrypt');
  if (128 * 2 ** log2 * r * p > MAX_MEMORY_BYTES)
    throw invalid('the scrypt cost is above the limit of 128·N·r·p = 256 MiB');
  const options = { N: 2 ** log2, r, p, maxmem: 2 * MAX_MEMORY_BYTES };
  const verify = (password: string): Promise<boolean> =>
    new Promise((resolve, reject) => {
      scrypt(password, Buffer.from(salt, 'base64'), key.length, options, (error, derived) =>
        error ? reject(error) : resolve(timingSafeEqual(derived, key)),
      );
    });
  return { kind: 'slow', format: 'scrypt', stored: `{scrypt}${text}`, verify };
}

function digestOf(format: keyof typeof DIGEST_BYTES): (text: string) => FastHash {
  return (text) => {
    const salt = /^\{[^}]*\}/.exec(text)?.[0] ?? '';
    return {
      kind: 'fast',
      format,
      salt: Buffer.from(salt),
      digest: hex(text.slice(salt.length), DIGEST_BYTES[format], format),
    };
  };
}

function iterated(text: string): FastHash {
  const bytes = hex(text, 40, 'sha256');
  return { kind: 'fast', format: 'sha256-1024', salt: bytes.subarray(0, 8), digest: bytes.subarray(8) };
}

function ldap(text: string): FastHash {
  const bytes = Buffer.from((/^\{S?SHA\}([A-Za-z0-9+/]{27,}=*)$/i.exec(text) ?? malformed('ldap'))[1] ?? '', 'base64');
  return { kind: 'fast', format: 'sha1', salt: bytes.subarray(20), digest: bytes.subarray(0, 20) };
}

const plain = (password: string): ForeignHash => ({ kind: 'plain', format: 'plain', password });

const BY_ID = new Map<string, (text: string) => ForeignHash>([
  ['bcrypt', bcrypt],
  ['argon2', argon2],
  ['argon2@SpringSecurity_v5_8', argon2],
  ['pbkdf2', pbkdf2Of('pbkdf2', 8, 185_000, 'sha1')],
  ['pbkdf2@SpringSecurity_v5_8', pbkdf2Of('pbkdf2@SpringSecurity_v5_8', 16, 310_000, 'sha256')],
  ['scrypt', scryptOf],
  ['scrypt@SpringSecurity_v5_8', scryptOf],
  ['sha256', iterated],
  ['SHA-256', digestOf('sha256')],
  ['SHA-1', digestOf('sha1')],
  ['MD5', digestOf('md5')],
  ['ldap', ldap],
  ['noop', plain],
]);

function parseBare(text: string, bare: BareHash): ForeignHash {
  if (bare === 'plain') return plain(text);
  if (bare === 'pbkdf2') return parseForeignHash(`{pbkdf2${text.length === 96 ? '@SpringSecurity_v5_8' : ''}}${text}`);
  // StandardPasswordEncoder puts 8 bytes of salt first.
  return bare === 'sha256' && /^[0-9a-f]{80}$/i.test(text) ? iterated(text) : digestOf(bare)(text);
}

/** Reads a hash as Spring Security stores it. Errors never quote it. */
export function parseForeignHash(text: string, bare?: BareHash): ForeignHash {
  const [prefix = '', id = ''] = /^\{([^}]*)\}/.exec(text) ?? [];
  const parse = BY_ID.get(id);
  if (parse) return parse(text.slice(prefix.length));
  if (/^S?SHA$/i.test(id)) return ldap(text);
  if (id === 'MD4') throw invalid('{MD4} hashes are not supported; this password must be reset');
  if (/^\$2[aby]\$/.test(text)) return bcrypt(text);
  if (text.startsWith('$argon2')) return argon2(text);
  if (bare && (bare !== 'plain' || !/^\{\w[\w@-]*\}./.test(text))) return parseBare(text, bare);
  if (/^[0-9a-f]{80}$/i.test(text))
    throw invalid(
      'the hash has no {id}, and two encoders write 80 digits; give --bare-hash sha256 for StandardPasswordEncoder, or pbkdf2 for Pbkdf2PasswordEncoder',
    );
  if (prefix)
    throw invalid('the hash has an {id} that is not one of Spring Security’s; for plain text, put {noop} before it');
  throw invalid(`the hash has no {id}, so its format is ambiguous; name it with --bare-hash ${BARE_HASHES.join('|')}`);
}
