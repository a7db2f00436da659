import type { Identity } from '../embedding.js';
import { hashFormat } from '../passwords/passwords.js';
import { newId } from '../storage/ids.js';
import { isoTime } from '../storage/time.js';
import { nameKey } from './fields.js';

export const DATABASE_SOURCE = 'database';

export interface User {
  id: string;
  username: string;
  nameKey: string;
  source: string;
  passwordHash: string | null;
  email: string | null;
  firstName: string | null;
  lastName: string | null;
  /** JSON: the authorities granted in Keyturn. */
  authorities: string;
  /** JSON: what an outside source last said of the user. */
  profile: string | null;
  enabled: 0 | 1;
  admin: 0 | 1;
  /** Its password is the public demo one. */
  demo: 0 | 1;
  /** In every access token. Replacing it and revoking the old one voids them all, whatever the clocks say. */
  tokenStamp: string;
  /** In every session. Replacing it ends them all, including one that is being started at that moment. */
  sessionStamp: string;
  sessionsEndedAtMs: number | null;
  passwordChangedAtMs: number | null;
  totpSecret: string | null;
  totpStep: number | null;
  /** JSON: digests of the unused recovery codes. */
  recoveryCodes: string | null;
  importId: number;
  /** Digests of the fields as they were last imported. */
  imported: string | null;
  createdAtMs: number;
}

export type Profile = Pick<Identity, 'authorities' | 'fallbackAuthorities' | 'attributes'>;

export function newUser(fields: Partial<User> & Pick<User, 'username' | 'createdAtMs'>): User {
  return {
    id: newId(),
    nameKey: nameKey(fields.username),
    source: DATABASE_SOURCE,
    passwordHash: null,
    email: null,
    firstName: null,
    lastName: null,
    authorities: '[]',
    profile: null,
    enabled: 1,
    admin: 0,
    demo: 0,
    tokenStamp: newId(),
    sessionStamp: newId(),
    sessionsEndedAtMs: null,
    passwordChangedAtMs: null,
    totpSecret: null,
    totpStep: null,
    recoveryCodes: null,
    importId: 0,
    imported: null,
    ...fields,
  };
}

export function profileOf(user: Pick<User, 'profile'>): Profile {
  return user.profile ? JSON.parse(user.profile) : {};
}

export function grantedTo(user: Pick<User, 'authorities'>): string[] {
  return JSON.parse(user.authorities);
}

export function authoritiesOf(user: Pick<User, 'authorities' | 'profile'>): readonly string[] {
  if (!user.profile) return grantedTo(user);
  const { authorities = [], fallbackAuthorities = [] } = profileOf(user);
  const all = [...new Set([...authorities, ...grantedTo(user)])];
  return all.length > 0 ? all : fallbackAuthorities;
}

export interface UserView extends Pick<User, 'id' | 'username' | 'email' | 'firstName' | 'lastName' | 'source'> {
  authorities: readonly string[];
  /** Those of `authorities` that were granted in Keyturn. */
  granted: string[];
  enabled: boolean;
  admin: boolean;
  secondFactor: boolean;
  passwordFormat: string | null;
  createdAt: string | null;
}

export function userView(user: User): UserView {
  const { id, username, email, firstName, lastName, source } = user;
  return {
    id,
    username,
    email,
    firstName,
    lastName,
    source,
    authorities: authoritiesOf(user),
    granted: grantedTo(user),
    enabled: user.enabled === 1,
    admin: user.admin === 1,
    secondFactor: user.totpSecret !== null,
    passwordFormat: user.passwordHash && hashFormat(user.passwordHash),
    createdAt: isoTime(user.createdAtMs),
  };
}
