import type { BareHash, ForeignHash } from '../../passwords/formats.js';
import type { Passwords } from '../../passwords/passwords.js';
import { digestOf } from '../../storage/ids.js';
import { newUser, type User } from '../../users/user.js';
import { hashIn } from './cells.js';
import type { SourceUser } from './source-users.js';

/** The source's row as last imported. Only a slow hash is noted: a digest of any other would be a way to crack it. */
type Snapshot = [
  hash: string,
  enabled: 0 | 1,
  authorities: string[],
  email: string | null,
  // An older snapshot ends here.
  firstName?: string | null,
  lastName?: string | null,
  attributes?: SourceUser['attributes'],
];

const withoutNulls = (attributes: SourceUser['attributes']): User['attributes'] =>
  Object.fromEntries(Object.entries(attributes).filter((entry): entry is [string, string] => entry[1] !== null));

export const wasImportedEnabled = (imported: string): 0 | 1 => (JSON.parse(imported) as Snapshot)[1];

/** The user still has the address that the old server had for them. */
export const hasImportedAddress = ({ imported, email }: User): boolean =>
  imported !== null && email !== null && (JSON.parse(imported) as Snapshot)[3] === email;

/** What has changed in a user's source row since it was last imported. */
export interface UserDifference
  extends Partial<Pick<User, 'passwordHash' | 'enabled' | 'email' | 'firstName' | 'lastName'>> {
  imported: string;
  /** Those that changed. Null removes one. */
  attributes?: SourceUser['attributes'];
  /** Authorities. */
  added: string[];
  removed: string[];
}

function snapshotOf(source: SourceUser, hash: ForeignHash | undefined): Snapshot {
  return [
    hash?.kind === 'slow' ? digestOf(hash.stored).slice(0, 16) : '',
    source.enabled,
    source.authorities,
    source.email,
    source.firstName,
    source.lastName,
    source.attributes,
  ];
}

export async function importedUser(
  source: SourceUser,
  bare: BareHash | undefined,
  passwords: Passwords,
  own: Pick<User, 'id' | 'importId' | 'createdAtMs'>,
): Promise<User> {
  const { username, authorities, email, firstName, lastName } = source;
  const hash = hashIn(source.password, bare);
  const passwordHash = hash ? await passwords.adopt(hash) : null;
  const imported = JSON.stringify(snapshotOf(source, hash));
  const enabled = source.enabled === 1;
  const details = { email, firstName, lastName, attributes: withoutNulls(source.attributes) };
  return newUser({ username, enabled, authorities, passwordHash, imported, ...details, ...own });
}

/**
 * For a user from an earlier import: carries over what has changed in the source since, and leaves what was changed
 * here. Returns nothing if the source is as it was.
 */
export async function catchUp(
  source: SourceUser,
  known: User,
  bare: BareHash | undefined,
  passwords: Passwords,
): Promise<UserDifference | undefined> {
  const hash = hashIn(source.password, bare);
  const before: Snapshot = JSON.parse(known.imported ?? '');
  const [oldHash, wasEnabled, oldAuthorities, email, firstName = source.firstName, lastName = source.lastName] = before;
  const oldAttributes = new Map(Object.entries(before[6] ?? {}));
  // An attribute that this run does not ask for stays as it is.
  const now = snapshotOf({ ...source, attributes: { ...before[6], ...source.attributes } }, hash);
  const isNewPassword =
    hash !== undefined &&
    known.passwordChangedAtMs === null &&
    (known.passwordHash === null ||
      now[0] !== oldHash ||
      (hash.kind !== 'slow' && (await passwords.differs(known.passwordHash, hash))));
  const added = source.authorities.filter((name) => !oldAuthorities.includes(name));
  const removed = oldAuthorities.filter((name) => !source.authorities.includes(name));
  const attributes = Object.entries(source.attributes).filter(([key, now]) => now !== (oldAttributes.get(key) ?? null));
  const changed = {
    ...(isNewPassword && { passwordHash: await passwords.adopt(hash) }),
    ...(wasEnabled !== source.enabled && { enabled: source.enabled === 1 }),
    ...(email !== source.email && { email: source.email }),
    ...(firstName !== source.firstName && { firstName: source.firstName }),
    ...(lastName !== source.lastName && { lastName: source.lastName }),
    ...(attributes.length > 0 && { attributes: Object.fromEntries(attributes) }),
  };
  if (added.length + removed.length + Object.keys(changed).length === 0) return undefined;
  return { imported: JSON.stringify(now), added, removed, ...changed };
}

/** For a user who has left the source. Should they be back in a later import, that enables them again. */
export function disabling(imported: string): UserDifference {
  const [hash, , ...rest]: Snapshot = JSON.parse(imported);
  return { imported: JSON.stringify([hash, 0, ...rest]), enabled: false, added: [], removed: [] };
}

/** For the user as they are when the difference is applied, which may be long after it was found. */
export function patchOf(
  { imported, added, removed, passwordHash, attributes, ...fields }: UserDifference,
  user: User,
): Partial<User> {
  return {
    imported,
    authorities: [...new Set([...user.authorities, ...added])].filter((name) => !removed.includes(name)),
    ...(passwordHash && user.passwordChangedAtMs === null && { passwordHash }),
    ...(attributes && { attributes: withoutNulls({ ...user.attributes, ...attributes }) }),
    ...fields,
  };
}
