import { invalid } from '@keyturn/service/problem';
import { tableMayBar } from './barring.js';
import type { ColumnChoices } from './column-choices.js';
import { type Columns, matchColumns, requireColumns, rowOf, type TableRequest } from './columns.js';
import { openSnapshot, type Snapshot } from './snapshot.js';
import { jdbcTokenStore, TOKEN_TABLES } from './stores/jdbc.js';
import type { TokenStore } from './stores/token-store.js';
import { TABLE_NAMES, type Table, type TableName, type Tables } from './tables.js';

type PeopleTables = Record<Exclude<TableName, 'clients'>, string[]>;

const USUAL_TABLES: PeopleTables = {
  users: ['users', 'app_user', 'app_users', 'user'],
  authorities: ['authorities'],
  roles: ['app_role', 'app_roles', 'roles', 'role'],
  userRoles: ['user_role', 'user_roles', 'users_roles'],
};
/** Those of app generators count only where the usual table of users is missing. */
const FAMILIES: PeopleTables[] = [
  USUAL_TABLES,
  { users: ['jhi_user'], authorities: ['jhi_user_authority'], roles: [], userRoles: [] },
  { users: ['sys_user'], authorities: [], roles: ['sys_role'], userRoles: ['sys_user_role'] },
];

export interface DatabaseSource {
  from: string;
  password: string | undefined;
  sql: Partial<Record<TableName, string | undefined>>;
  choices: ColumnChoices;
  ignoredTables: readonly string[];
  withTokens: boolean;
}

function queryTable(snapshot: Snapshot, request: TableRequest, sql: string, source: string): Table {
  return async (take, note) => {
    let columns: Columns | undefined;
    let count = 0;
    await snapshot.each(sql, source, (cells, headers) => {
      if (!columns) {
        columns = matchColumns(request, headers);
        requireColumns(request.table, columns, { source }, note);
      }
      take(rowOf(cells, columns, false), `${source}, row ${++count}`);
    });
  };
}

/** The database's table for each of the import's, unless the operator's query takes its place. */
function chooseTables(present: readonly string[], sql: DatabaseSource['sql']): Partial<Record<TableName, string>> {
  const among = (names: string[]): string[] => present.filter((found) => names.includes(found.toLowerCase()));
  const family = FAMILIES.find(({ users }) => among(users).length > 0);
  const known = { ...family, clients: ['oauth_client_details'] };
  const chosen: Partial<Record<TableName, string>> = {};
  for (const table of TABLE_NAMES) {
    // With the user's own query for users, the usual tables of authorities would be about other people.
    if (sql[table] || (table !== 'clients' && (sql.users ?? (table !== 'users' && sql.authorities)))) continue;
    const [name, other] = among(known[table] ?? []);
    if (other) throw invalid(`--from: both ${name} and ${other} could hold the ${table}; choose with --ignore-table`);
    if (name) chosen[table] = name;
  }
  const { roles, userRoles, ...rest } = chosen;
  // With no table of roles, `user_roles` has the names themselves.
  return roles && userRoles ? chosen : { authorities: userRoles, ...rest };
}

function notesOn(unread: readonly string[], hasUsers: boolean, { sql }: DatabaseSource): string[] {
  const has = (name: string): boolean => unread.some((found) => found.toLowerCase() === name);
  const unlessByQuery = Object.values(sql).some(Boolean) ? ', unless by your queries' : '';
  return [
    !hasUsers && 'No users table was found, so no user was imported; give your own query with --users-sql',
    unread.length > 0 && `Tables that were not read${unlessByQuery}: ${unread.join(', ')}`,
    has('group_authorities') &&
      !sql.authorities &&
      'The table group_authorities is not read; bring group authorities in with --authorities-sql',
    has(TOKEN_TABLES.refresh) && 'The database has a token store. Without --tokens, its users must sign in again',
  ].filter((note) => note !== false);
}

export async function withDatabaseTables<Result>(
  source: DatabaseSource,
  use: (tables: Tables, notes: string[], stores: TokenStore[]) => Promise<Result>,
): Promise<Result> {
  const { sql, choices, withTokens } = source;
  const snapshot = await openSnapshot(source.from, source.password);
  try {
    const all: string[] = [];
    await snapshot.each(snapshot.tablesSql, '--from', ([name, schema]) =>
      all.push(schema ? `${schema}.${name}` : String(name)),
    );
    const ignored = source.ignoredTables.map((name) => {
      const table = all.find((found) => found.toLowerCase() === name.toLowerCase());
      if (!table) throw invalid(`--ignore-table: the database has no table ${name}`);
      return table;
    });
    const present = all.filter((name) => !ignored.includes(name));
    const chosen = chooseTables(present, sql);
    const isRead = (name: string): boolean =>
      Object.values(chosen).includes(name) ||
      (withTokens && Object.values<string>(TOKEN_TABLES).includes(name.toLowerCase()));
    const unread = present.filter((name) => !isRead(name));
    const barring = chosen.users ? unread.filter((name) => !name.includes('.') && tableMayBar(name)) : [];
    if (barring.length > 0)
      throw invalid(
        `--from: ${barring.join(' and ')} may bar a user, and would not be read. Join each in --users-sql, or give --ignore-table ${barring[0]}`,
      );

    const tables: Tables = {};
    for (const table of TABLE_NAMES) {
      const [request, own, name] = [{ table, ...choices[table] }, sql[table], chosen[table]];
      if (own) tables[table] = queryTable(snapshot, request, own, `--${table}-sql`);
      else if (name)
        tables[table] = queryTable(snapshot, request, `select * from ${snapshot.quote(name)}`, `table ${name}`);
    }
    if (!tables.users && !tables.clients && !withTokens)
      throw invalid(
        `--from: found no table of users or clients${unread.length > 0 ? ` among ${unread.join(', ')}` : ''}; give your own queries with --users-sql and --clients-sql`,
      );
    const stores = withTokens ? [jdbcTokenStore(snapshot, present)] : [];
    return await use(tables, notesOn(unread, tables.users !== undefined, source), stores);
  } finally {
    await snapshot.close();
  }
}
