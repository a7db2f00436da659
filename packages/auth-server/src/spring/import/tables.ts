import { invalid } from '@keyturn/service/problem';

/** Each table's fields, with the column names they go by. The first name wins over the others. */
export const LAYOUTS = {
  users: {
    required: ['username', 'password'],
    fields: {
      username: 'username login',
      password: 'password passwordhash passwd encryptedpassword',
      id: 'id userid',
      enabled: 'enabled isenabled active isactive activated',
      accountNonLocked: 'accountnonlocked',
      accountNonExpired: 'accountnonexpired',
      credentialsNonExpired: 'credentialsnonexpired',
      locked: 'locked accountlocked islocked',
      disabled: 'disabled isdisabled',
      deleted: 'deleted isdeleted',
      email: 'email emailaddress mail',
      firstName: 'firstname givenname',
      lastName: 'lastname familyname surname',
      authorities: 'authorities roles role authority',
    },
  },
  authorities: {
    required: ['username', 'authority'],
    fields: { username: 'username login', authority: 'authority role rolename authorityname' },
  },
  roles: {
    required: ['id', 'name'],
    fields: { id: 'id roleid', name: 'rolename name authority role', description: 'description' },
  },
  userRoles: {
    required: ['userId', 'roleId'],
    fields: { userId: 'userid usersid appuserid', roleId: 'roleid rolesid approleid' },
  },
  clients: {
    required: ['clientId', 'secret', 'grants'],
    fields: {
      clientId: 'clientid',
      secret: 'clientsecret',
      grants: 'authorizedgranttypes granttypes',
      resourceIds: 'resourceids',
      scope: 'scope scopes',
      redirectUris: 'webserverredirecturi redirecturis',
      authorities: 'authorities',
      accessValidity: 'accesstokenvalidity',
      refreshValidity: 'refreshtokenvalidity',
      additionalInformation: 'additionalinformation',
      autoApprove: 'autoapprove',
    },
  },
} as const;

export type TableName = keyof typeof LAYOUTS;
export const TABLE_NAMES = Object.keys(LAYOUTS) as TableName[];

/** `undefined`: the table has no such column. `null`: the cell is empty. */
export type Row = Record<string, string | null | undefined>;

/** Gets a row, with where it is, such as `users.csv:7`. */
export type TakeRow = (row: Row, where: string) => void;
/** Calls `take` for each row. */
export type Table = (take: TakeRow) => Promise<void>;
export type Tables = Partial<Record<TableName, Table>>;

/** From `--column users.username=login`. */
export type ColumnMapping = ReadonlyMap<string, string>;

const bare = (name: string): string => name.toLowerCase().replace(/[^\p{L}\p{N}]/gu, '');

export function parseColumnMapping(options: readonly string[]): ColumnMapping {
  const known = TABLE_NAMES.flatMap((table) => Object.keys(LAYOUTS[table].fields).map((field) => `${table}.${field}`));
  return new Map(
    options.map((option) => {
      const [, field = '', column = ''] = /^([\w.]+)=(.+)$/.exec(option) ?? [];
      if (!known.includes(field))
        throw invalid(`--column takes FIELD=COLUMN, where FIELD is one of: ${known.join(', ')}`);
      return [field, bare(column)];
    }),
  );
}

export interface Columns {
  /** Field and column index. */
  found: [string, number][];
  missing: string[];
  ambiguity: string | undefined;
}

export function matchColumns(table: TableName, headers: readonly string[], mapping: ColumnMapping): Columns {
  const names = headers.map(bare);
  const columns: Columns = { found: [], missing: [], ambiguity: undefined };
  for (const [field, aliases] of Object.entries(LAYOUTS[table].fields)) {
    const mapped = mapping.get(`${table}.${field}`);
    const wanted = mapped ? [mapped] : aliases.split(' ');
    const candidates = names.includes(wanted[0] ?? '') ? wanted.slice(0, 1) : wanted;
    const [index, other] = names.flatMap((name, at) => (candidates.includes(name) ? [at] : []));
    if (index !== undefined) columns.found.push([field, index]);
    else if (mapped || (LAYOUTS[table].required as readonly string[]).includes(field)) columns.missing.push(field);
    if (other !== undefined)
      columns.ambiguity = `columns ${(index ?? 0) + 1} and ${other + 1} could both be ${field}; remove one, or choose with --column ${table}.${field}=COLUMN`;
  }
  return columns;
}

export function requireColumns(
  table: TableName,
  { found, missing, ambiguity }: Columns,
  where: string,
): Columns['found'] {
  if (missing.length > 0)
    throw invalid(
      `${where}: no column for ${missing.join(' or ')}; name it with --column ${table}.${missing[0]}=COLUMN`,
    );
  if (ambiguity) throw invalid(`${where}: ${ambiguity}`);
  return found;
}

function cellText(value: unknown): string {
  if (value === null || value === undefined) return '';
  if (Array.isArray(value)) return value.join(',');
  // MySQL's BIT(1), or a binary column.
  if (Buffer.isBuffer(value)) return value.length === 1 && (value[0] ?? 0) < 2 ? String(value[0]) : value.toString();
  return typeof value === 'object' ? JSON.stringify(value) : String(value);
}

/** `nullWords`: a CSV file has no other way to say NULL. */
export function rowOf(cells: readonly unknown[], columns: Columns['found'], nullWords: boolean): Row {
  const row: Row = {};
  for (const [field, index] of columns) {
    const text = cellText(cells[index]);
    const trimmed = text.trim();
    // Someone may be called Null.
    const isNull = nullWords && (field === 'username' ? /^(NULL|\\N)$/ : /^(null|\\N)$/i).test(trimmed);
    row[field] = trimmed === '' || isNull ? null : field === 'password' || field === 'secret' ? text : trimmed;
  }
  return row;
}
