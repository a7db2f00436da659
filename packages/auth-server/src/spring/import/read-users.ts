import { invalid } from '@keyturn/service/problem';
import { parsed } from '@keyturn/service/validate';
import type { BareHash } from '../../passwords/formats.js';
import { authorityName, MAX_LIST_LENGTH, nameKey, plainText, username as validName } from '../../users/fields.js';
import { type Findings, hashIn, listIn } from './findings.js';
import type { Row, Tables } from './tables.js';

export interface SourceUser {
  username: string;
  nameKey: string;
  where: string;
  /** As it came. It is parsed again when needed, which keeps a million users small. */
  password: string | null;
  enabled: 0 | 1;
  authorities: string[];
  email: string | null;
  firstName: string | null;
  lastName: string | null;
}

export interface SourceUsers {
  users: SourceUser[];
  /** Every authority, with its description. */
  roles: Map<string, string>;
  formats: Record<string, number>;
}

const MUST_BE = {
  enabled: true,
  accountNonLocked: true,
  accountNonExpired: true,
  credentialsNonExpired: true,
  locked: false,
  disabled: false,
  deleted: false,
};
const detail = plainText(255).nullable();

function isEnabled(row: Row): boolean {
  return Object.entries(MUST_BE).every(([field, wanted]) => {
    const text = row[field];
    if (text === undefined || (text === null && !wanted)) return true;
    if (/^(true|t|1|y|yes)$/i.test(text ?? '')) return wanted;
    if (/^(false|f|0|n|no)$/i.test(text ?? '')) return !wanted;
    throw invalid(`${field} is ${text === null ? 'empty' : 'neither true (t, 1, Y, yes) nor false (f, 0, N, no)'}`);
  });
}

export async function readUsers(tables: Tables, bare: BareHash | undefined, findings: Findings): Promise<SourceUsers> {
  const byKey = new Map<string, SourceUser>();
  const byId = new Map<string, SourceUser>();
  const roles = new Map<string, string>();
  const formats: Record<string, number> = {};

  const grant = (user: SourceUser | undefined, names: string[]): void => {
    if (!user) throw invalid('this row is about a user who is not among the users');
    for (const name of names) {
      if (!roles.has(name)) roles.set(parsed(authorityName, name, 'the authority'), '');
      if (!user.authorities.includes(name)) user.authorities = user.authorities.concat(name);
    }
    if (user.authorities.length > MAX_LIST_LENGTH)
      throw invalid(`${user.username} has more than ${MAX_LIST_LENGTH} authorities`);
  };

  await findings.eachRow(tables.users, (row, where) => {
    const username = parsed(validName, row.username ?? '', 'the user name');
    const key = nameKey(username);
    const twin = byKey.get(key);
    if (twin)
      throw invalid(
        `${username} ${twin.username === username ? 'is also' : `differs only in case or composition from ${twin.username}`} at ${twin.where}`,
      );
    const [email = null, firstName = null, lastName = null] = ['email', 'firstName', 'lastName'].map(
      (field) => row[field] && parsed(detail, row[field], field),
    );
    const user: SourceUser = {
      username,
      nameKey: key,
      where,
      password: row.password ?? null,
      enabled: isEnabled(row) ? 1 : 0,
      authorities: [],
      email,
      firstName,
      lastName,
    };
    const format = hashIn(row.password, bare)?.format ?? 'none';
    formats[format] = (formats[format] ?? 0) + 1;
    if (format === 'none') findings.note('Users with no password, who cannot sign in until one is set', username);
    if (row.enabled === undefined) findings.note('The users have no enabled column, so they are taken as enabled');
    if (tables.userRoles && (!row.id || byId.has(row.id)))
      throw invalid('the id, which the join table needs, is missing or repeated');
    if (tables.userRoles) byId.set(row.id ?? '', user);
    byKey.set(key, user);
    grant(user, listIn(row.authorities));
  });
  // The other tables would only repeat these errors, as users who are missing.
  findings.requireNoErrors();

  await findings.eachRow(tables.authorities, (row) => {
    if (row.authority) grant(byKey.get(nameKey(row.username ?? '')), listIn(row.authority));
  });
  const roleNames = new Map<string, string>();
  await findings.eachRow(tables.roles, (row) => {
    const name = parsed(authorityName, row.name ?? '', 'the role name');
    if (!row.id || roleNames.has(row.id)) throw invalid('the id is missing or repeated');
    roleNames.set(row.id, name);
    roles.set(name, row.description ?? '');
  });
  await findings.eachRow(tables.userRoles, (row) => {
    const name = roleNames.get(row.roleId ?? '');
    if (name === undefined) throw invalid('this row is about a role that is not among the roles');
    grant(byId.get(row.userId ?? ''), [name]);
  });
  if (byKey.size > 0 && roles.size === 0) findings.note('No authorities were found, so the users have none');
  // In the order of the index, so that each batch writes few pages.
  return { users: [...byKey.values()].sort((a, b) => (a.nameKey < b.nameKey ? -1 : 1)), roles, formats };
}
