import { invalid } from '@keyturn/service/problem';
import { parsed } from '@keyturn/service/validate';
import type { BareHash } from '../../passwords/formats.js';
import { nameKey } from '../../storage/name-key.js';
import {
  attributeValue,
  authorityName,
  MAX_LIST_LENGTH,
  plainText,
  userAttributes,
  username as validName,
} from '../../users/fields.js';
import { FAILED_CONDITION, FLAGS, isActive } from './barring.js';
import { hashIn, identifierIn, listIn } from './cells.js';
import type { Findings } from './findings.js';
import type { Grantee, SourceUser, SourceUsers } from './source-users.js';
import { ATTRIBUTE_PREFIX, RIVAL_ID, type Row, type Tables } from './tables.js';

const detail = plainText(255).nullable();
const INACTIVE_ROWS = 'Rows of authorities that are marked deleted or disabled, and grant nothing';

function attributesIn(row: Row): SourceUser['attributes'] {
  const entries = Object.entries(row).flatMap(([field, cell = null]): [string, string | null][] =>
    field.startsWith(ATTRIBUTE_PREFIX)
      ? [[field.slice(ATTRIBUTE_PREFIX.length), cell && parsed(attributeValue, cell, field)]]
      : [],
  );
  if (entries.length > 1)
    parsed(userAttributes, Object.fromEntries(entries.filter(([, value]) => value !== null)), 'the attributes');
  return Object.fromEntries(entries);
}

/** Reads the users and their authorities into `source`. */
class UserReader {
  /** How many passwords there are of each format. */
  readonly formats: Record<string, number> = {};
  /** Whether every user has an id of their own, by which other tables can name them. */
  #hasIds = true;
  #hasTwoIds = false;

  constructor(
    private readonly tables: Tables,
    private readonly bare: BareHash | undefined,
    private readonly findings: Findings,
    private readonly source: SourceUsers,
  ) {}

  #addRole(name: string, description = ''): void {
    if (/[\s;|]|^\d+$/.test(name))
      this.findings.note('Authorities that look like a label, a list or a number; is it the right column?', name);
    this.source.setRole({ name, description });
  }

  #addAuthorities({ username, authorities }: Pick<Grantee, 'username' | 'authorities'>, names: string[]): void {
    for (const name of names) {
      if (!this.source.hasRole(name)) this.#addRole(parsed(authorityName, name, 'the authority'));
      if (!authorities.includes(name)) authorities.push(name);
    }
    if (authorities.length > MAX_LIST_LENGTH) throw invalid(`${username} has more than ${MAX_LIST_LENGTH} authorities`);
  }

  #grant(row: Row, where: string, names: string[]): void {
    if (row.username === undefined && this.#hasTwoIds)
      throw invalid('the users have both id and user_id; say which this row means with --column users.id=COLUMN');
    if (row.username === undefined && !this.#hasIds)
      throw invalid('this row names its user by id, and the users’ ids are missing or repeated');
    const user =
      row.username === undefined
        ? this.source.find('sourceId', identifierIn(row.userId, 'the user’s id'))
        : this.source.find('nameKey', nameKey(row.username ?? ''));
    if (!isActive(row)) this.findings.note(INACTIVE_ROWS, where);
    else if (!user) throw invalid('this row is about a user who is not among the users');
    else {
      this.#addAuthorities(user, names);
      this.source.setAuthorities(user, user.authorities);
    }
  }

  #sourceIdIn(row: Row): string | null {
    const { userRoles, authorities } = this.tables;
    this.#hasTwoIds ||= row[RIVAL_ID] !== undefined && row[RIVAL_ID] !== row.id;
    const id = userRoles ? identifierIn(row.id, 'the id') : authorities && row.id;
    if (id && !this.source.find('sourceId', id)) return id;
    if (userRoles) throw invalid('the id, which the join table needs, is missing or repeated');
    this.#hasIds = false;
    return null;
  }

  takeUser(row: Row, where: string): void {
    const { findings, source, formats } = this;
    const username = parsed(validName, identifierIn(row.username, 'the user name'), 'the user name');
    const key = nameKey(username);
    const twin = source.find('nameKey', key);
    if (twin)
      throw invalid(
        `${username} ${twin.username === username ? 'is also' : `differs only in case or composition from ${twin.username}`} at ${twin.where}; rename one, or leave it out of the export or by --users-sql`,
      );
    const [email = null, firstName = null, lastName = null] = ['email', 'firstName', 'lastName'].map(
      (field) => row[field] && parsed(detail, row[field], field),
    );
    const user: SourceUser = {
      username,
      nameKey: key,
      where,
      password: row.password ?? null,
      enabled: isActive(row) ? 1 : 0,
      authorities: [],
      email,
      firstName,
      lastName,
      attributes: attributesIn(row),
    };
    const hash = hashIn(row.password, this.bare);
    const format = hash?.format ?? 'none';
    formats[format] = (formats[format] ?? 0) + 1;
    if (format === 'none') findings.note('Users with no password, who cannot sign in until one is set', username);
    const sourceId = this.#sourceIdIn(row);
    try {
      this.#addAuthorities(user, listIn(row.authorities));
    } finally {
      // Even with a wrong authority, so that the same run reports a second user of this name.
      source.add(user, sourceId, hash?.kind === 'slow');
    }
    if (source.userCount === 1 && ![...Object.keys(FLAGS), FAILED_CONDITION].some((field) => field in row))
      findings.note('The users have no enabled column, so they are taken as enabled');
  }

  takeAuthority(row: Row, where: string): void {
    if (row.authority) this.#grant(row, where, listIn(row.authority));
  }

  takeRole(row: Row): void {
    const name = parsed(authorityName, row.name ?? '', 'the role name');
    const counts = isActive(row);
    if (!row.id || !this.source.addRoleId(identifierIn(row.id, 'the id'), counts ? name : null))
      throw invalid('the id is missing or repeated');
    // PostgreSQL would refuse it, and only after the commit.
    if (row.description?.includes('\0')) throw invalid('the description has a NUL character');
    if (counts) this.#addRole(name, row.description ?? '');
    else this.findings.note('Roles that are marked deleted or disabled, which nobody gets', name);
  }

  takeUserRole(row: Row, where: string): void {
    const name = this.source.roleNameOf(identifierIn(row.roleId, 'the role’s id'));
    if (name === undefined) throw invalid('this row is about a role that is not among the roles');
    this.#grant(row, where, name === null ? [] : [name]);
  }
}

/** Fills `source`, and returns how many passwords there are of each format. */
export async function readUsers(
  tables: Tables,
  bare: BareHash | undefined,
  findings: Findings,
  source: SourceUsers,
): Promise<Record<string, number>> {
  const reader = new UserReader(tables, bare, findings, source);
  await findings.eachRow(tables.users, (row, where) => reader.takeUser(row, where));
  // The other tables would only repeat these errors, as users who are missing.
  findings.requireNoErrors();
  await findings.eachRow(tables.authorities, (row, where) => reader.takeAuthority(row, where));
  await findings.eachRow(tables.roles, (row) => reader.takeRole(row));
  await findings.eachRow(tables.userRoles, (row, where) => reader.takeUserRole(row, where));
  if (source.userCount > 0 && source.roleCount === 0)
    findings.note('No authorities were found, so the users have none');
  return reader.formats;
}
