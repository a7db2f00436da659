import { invalid } from '@keyturn/service/problem';
import { parsed } from '@keyturn/service/validate';
import type { BareHash } from '../../passwords/formats.js';
import { authorityName, MAX_LIST_LENGTH, nameKey, plainText, username as validName } from '../../users/fields.js';
import { type Findings, hashIn, listIn } from './findings.js';
import type { Grantee, SourceUser, SourceUsers } from './source-users.js';
import type { Row, Tables } from './tables.js';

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

/** Fills `source`, and returns how many passwords there are of each format. */
export async function readUsers(
  tables: Tables,
  bare: BareHash | undefined,
  findings: Findings,
  source: SourceUsers,
): Promise<Record<string, number>> {
  const formats: Record<string, number> = {};

  const addAuthorities = (
    { username, authorities }: Pick<Grantee, 'username' | 'authorities'>,
    names: string[],
  ): void => {
    for (const name of names) {
      if (!source.hasRole(name))
        source.setRole({ name: parsed(authorityName, name, 'the authority'), description: '' });
      if (!authorities.includes(name)) authorities.push(name);
    }
    if (authorities.length > MAX_LIST_LENGTH) throw invalid(`${username} has more than ${MAX_LIST_LENGTH} authorities`);
  };
  const grant = (user: Grantee | undefined, names: string[]): void => {
    if (!user) throw invalid('this row is about a user who is not among the users');
    addAuthorities(user, names);
    source.setAuthorities(user, user.authorities);
  };

  await findings.eachRow(tables.users, (row, where) => {
    const username = parsed(validName, row.username ?? '', 'the user name');
    const key = nameKey(username);
    const twin = source.find('nameKey', key);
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
    const hash = hashIn(row.password, bare);
    const format = hash?.format ?? 'none';
    formats[format] = (formats[format] ?? 0) + 1;
    if (format === 'none') findings.note('Users with no password, who cannot sign in until one is set', username);
    if (row.enabled === undefined) findings.note('The users have no enabled column, so they are taken as enabled');
    const sourceId = tables.userRoles ? (row.id ?? '') : null;
    if (sourceId === '' || (sourceId && source.find('sourceId', sourceId)))
      throw invalid('the id, which the join table needs, is missing or repeated');
    try {
      addAuthorities(user, listIn(row.authorities));
    } finally {
      // Even with a wrong authority, so that the same run reports a second user of this name.
      source.add(user, sourceId, hash?.kind === 'slow');
    }
  });
  // The other tables would only repeat these errors, as users who are missing.
  findings.requireNoErrors();

  await findings.eachRow(tables.authorities, (row) => {
    if (row.authority) grant(source.find('nameKey', nameKey(row.username ?? '')), listIn(row.authority));
  });
  await findings.eachRow(tables.roles, (row) => {
    const name = parsed(authorityName, row.name ?? '', 'the role name');
    if (!row.id || !source.addRoleId(row.id, name)) throw invalid('the id is missing or repeated');
    // PostgreSQL would refuse it, and only after the commit.
    if (row.description?.includes('\0')) throw invalid('the description has a NUL character');
    source.setRole({ name, description: row.description ?? '' });
  });
  await findings.eachRow(tables.userRoles, (row) => {
    const name = source.roleNameOf(row.roleId ?? '');
    if (name === undefined) throw invalid('this row is about a role that is not among the roles');
    grant(source.find('sourceId', row.userId ?? ''), [name]);
  });
  if (source.userCount > 0 && source.roleCount === 0)
    findings.note('No authorities were found, so the users have none');
  return formats;
}
