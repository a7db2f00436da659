import { invalid, messageOf, Problem } from '@keyturn/service/problem';
import {
  type ColumnMapping,
  matchColumns,
  requireColumns,
  rowOf,
  TABLE_NAMES,
  type Table,
  type TableName,
  type Tables,
} from './tables.js';

const KNOWN_TABLES: Record<TableName, string[]> = {
  users: ['users', 'app_user', 'app_users', 'user'],
  authorities: ['authorities'],
  roles: ['app_role', 'app_roles', 'roles', 'role'],
  userRoles: ['user_role', 'user_roles', 'users_roles'],
  clients: ['oauth_client_details'],
};

/** One read-only snapshot of the old database. */
interface Snapshot {
  tablesSql: string;
  quote(name: string): string;
  each(sql: string, take: (cells: unknown[], headers: string[]) => void): Promise<void>;
  close(): Promise<void>;
}

async function postgres(url: URL): Promise<Snapshot> {
  const { Client, escapeIdentifier } = (await import('pg')).default;
  const client = new Client({ connectionString: url.href, connectionTimeoutMillis: 10_000 }).on('error', () => {});
  await client.connect();
  await client.query('begin isolation level repeatable read read only');
  return {
    tablesSql: 'select table_name from information_schema.tables where table_schema = current_schema()',
    quote: escapeIdentifier,
    async each(sql, take) {
      // The extended protocol takes one statement only, so the text cannot end the read-only transaction.
      await client.query({ text: `declare export no scroll cursor for ${sql}`, queryMode: 'extended' } as {
        text: string;
      });
      for (let more = true; more; ) {
        const { rows, fields } = await client.query({ text: 'fetch 5000 from export', rowMode: 'array' });
        const headers = fields.map(({ name }) => name);
        for (const cells of rows) take(cells, headers);
        more = rows.length > 0;
      }
      await client.query('close export');
    },
    close: () => client.end(),
  };
}

async function mysql(url: URL): Promise<Snapshot> {
  const { createConnection, escapeId } = (await import('mysql2')).default;
  const connection = createConnection({
    uri: url.href.replace(/^mariadb:/, 'mysql:'),
    rowsAsArray: true,
    supportBigNumbers: true,
    flags: ['-LOCAL_FILES'],
  });
  connection.on('error', () => {});
  await connection.promise().query('set session transaction read only');
  await connection.promise().query('start transaction with consistent snapshot');
  return {
    tablesSql: 'select table_name from information_schema.tables where table_schema = database()',
    quote: (name) => escapeId(name),
    async each(sql, take) {
      let headers: string[] = [];
      const query = connection.query(sql).on('fields', (fields: { name: string }[] | undefined) => {
        headers = fields?.map(({ name }) => name) ?? [];
      });
      for await (const cells of query.stream()) take(cells, headers);
    },
    close: async () => connection.destroy(),
  };
}

async function connect(from: string, password: string | undefined): Promise<Snapshot> {
  const url = URL.parse(from.replace(/^jdbc:/, ''));
  const open =
    url && { 'postgres:': postgres, 'postgresql:': postgres, 'mysql:': mysql, 'mariadb:': mysql }[url.protocol];
  if (!url || !open) throw invalid('--from takes a postgres:// or mysql:// URL');
  if (password) url.password = encodeURIComponent(password);
  return open(url).catch((error: unknown) => {
    throw invalid(`--from: cannot connect: ${messageOf(error)}`);
  });
}

function queryTable(snapshot: Snapshot, table: TableName, sql: string, label: string, mapping: ColumnMapping): Table {
  return async (take) => {
    let columns: [string, number][] | undefined;
    let count = 0;
    try {
      await snapshot.each(sql.replace(/;\s*$/, ''), (cells, headers) => {
        columns ??= requireColumns(table, matchColumns(table, headers, mapping), label);
        take(rowOf(cells, columns, false), `${label}, row ${++count}`);
      });
    } catch (error) {
      throw error instanceof Problem ? error : invalid(`${label}: ${messageOf(error)}`);
    }
  };
}

export interface DatabaseSource {
  from: string;
  password: string | undefined;
  sql: Partial<Record<TableName, string | undefined>>;
  mapping: ColumnMapping;
}

export async function withDatabaseTables<Result>(
  source: DatabaseSource,
  use: (tables: Tables, notes: string[]) => Promise<Result>,
): Promise<Result> {
  const snapshot = await connect(source.from, source.password);
  try {
    const present: string[] = [];
    await snapshot.each(snapshot.tablesSql, ([name]) => present.push(String(name)));
    const tables: Tables = {};
    for (const table of TABLE_NAMES) {
      const own = source.sql[table];
      // With the user's own query for users, the usual tables of authorities would be about other people.
      const isReplaced = table !== 'clients' && (source.sql.users ?? (table !== 'users' && source.sql.authorities));
      const [name, other] =
        own || isReplaced ? [] : present.filter((found) => KNOWN_TABLES[table].includes(found.toLowerCase()));
      if (other)
        throw invalid(
          `--from: both ${name} and ${other} could hold the ${table}; choose with --users-sql and --authorities-sql`,
        );
      if (own) tables[table] = queryTable(snapshot, table, own, `--${table}-sql`, source.mapping);
      else if (name)
        tables[table] = queryTable(
          snapshot,
          table,
          `select * from ${snapshot.quote(name)}`,
          `table ${name}`,
          source.mapping,
        );
    }
    if (!tables.users && !tables.clients)
      throw invalid(
        '--from: found no table of users or clients; give your own queries with --users-sql and --clients-sql',
      );
    if (!tables.userRoles) tables.roles = undefined;
    const hasGroups = present.some((name) => name.toLowerCase() === 'group_authorities') && !source.sql.authorities;
    return await use(
      tables,
      hasGroups ? ['The table group_authorities is not read; bring group authorities in with --authorities-sql'] : [],
    );
  } finally {
    await snapshot.close();
  }
}
