import type { BareHash, ForeignHash } from '../../passwords/formats.js';
import type { Passwords } from '../../passwords/passwords.js';
import { digestOf } from '../../storage/ids.js';
import { newUser, type User } from '../../users/user.js';
import { hashIn } from './findings.js';
import type { SourceUser } from './source-users.js';

/** The source's row as last imported. Only a slow hash is noted: a digest of any other would be a way to crack it. */
type Snapshot = [hash: string, enabled: 0 | 1, authorities: string[], email: string | null];

/** What has changed in a user's source row since it was last imported. */
export interface UserDifference extends Partial<Pick<User, 'passwordHash' | 'enabled' | 'email'>> {
  imported: string;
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
  return newUser({ username, enabled, authorities, email, firstName, lastName, passwordHash, imported, ...own });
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
  const now = snapshotOf(source, hash);
  const [oldHash, wasEnabled, oldAuthorities, oldEmail]: Snapshot = JSON.parse(known.imported ?? '');
  const isNewPassword =
    hash !== undefined &&
    known.passwordChangedAtMs === null &&
    (known.passwordHash === null ||
      now[0] !== oldHash ||
      (hash.kind !== 'slow' && (await passwords.differs(known.passwordHash, hash))));
  const added = source.authorities.filter((name) => !oldAuthorities.includes(name));
  const removed = oldAuthorities.filter((name) => !source.authorities.includes(name));
  if (
    !isNewPassword &&
    added.length + removed.length === 0 &&
    wasEnabled === source.enabled &&
    oldEmail === source.email
  )
    return undefined;
  return {
    imported: JSON.stringify(now),
    added,
    removed,
    ...(isNewPassword && { passwordHash: await passwords.adopt(hash) }),
    ...(wasEnabled !== source.enabled && { enabled: source.enabled === 1 }),
    ...(oldEmail !== source.email && { email: source.email }),
  };
}

/** For the user as they are when the difference is applied, which may be long after it was found. */
export function patchOf(
  { imported, added, removed, passwordHash, ...fields }: UserDifference,
  user: User,
): Partial<User> {
  return {
    imported,
    authorities: [...new Set([...user.authorities, ...added])].filter((name) => !removed.includes(name)),
    ...(passwordHash && user.passwordChangedAtMs === null && { passwordHash }),
    ...fields,
  };
}
