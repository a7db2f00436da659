import { describeConnectionFailure, withExplicitSslMode } from '@keyturn/service/database/postgres-tls';
import { invalid, messageOf, Problem } from '@keyturn/service/problem';

type TakeCells = (cells: unknown[], headers: string[]) => void;

interface Connection {
  /** Gives each table's name, and its schema unless that is the current one. */
  tablesSql: string;
  quote(name: string): string;
  each(sql: string, take: TakeCells): Promise<void>;
  close(): Promise<void>;
}

/** One read-only snapshot of the old database. */
export interface Snapshot extends Omit<Connection, 'each'> {
  /** `label` says in an error what was being read. */
  each(sql: string, label: string, take: TakeCells): Promise<void>;
}

/** Those that hold an installation of Keyturn, whose `users` and `roles` are not the old server's. */
const KEYTURN_SCHEMAS = `select relnamespace from pg_class where relname in ('legacyKeys', 'opaqueTokens')`;

/** The default path begins with the schema that is named like the role, which may be Keyturn's. */
const SEARCH_KEYTURN_LAST = `select set_config('search_path', coalesce(string_agg(quote_ident(name), ','
    order by to_regnamespace(quote_ident(name)) in (${KEYTURN_SCHEMAS}), place), ''), true)
  from unnest(current_schemas(false)) with ordinality as path (name, place)`;

async function postgres(url: URL): Promise<Connection> {
  const { Client, escapeIdentifier } = (await import('pg')).default;
  const client = new Client({ connectionString: withExplicitSslMode(url.href), connectionTimeoutMillis: 10_000 }).on(
    'error',
    () => {},
  );
  await client.connect();
  await client.query('begin isolation level repeatable read read only');
  await client.query(SEARCH_KEYTURN_LAST);
  return {
    tablesSql: `select table_name::text, nullif(table_schema, current_schema())::text from information_schema.tables
      where table_schema not in ('pg_catalog', 'information_schema')
        and (table_schema = current_schema() or to_regnamespace(quote_ident(table_schema)) not in (${KEYTURN_SCHEMAS}))
      order by 2, 1`,
    quote: escapeIdentifier,
    async each(sql, take) {
      // The extended protocol takes one statement only, so the text cannot end the read-only transaction.
      await client.query({ text: `declare export no scroll cursor for ${sql}`, queryMode: 'extended' } as {
        text: string;
      });
      for (let more = true; more; ) {
        const { rows, fields } = await client.query({ text: 'fetch 2000 from export', rowMode: 'array' });
        const headers = fields.map(({ name }) => name);
        for (const cells of rows) take(cells, headers);
        more = rows.length > 0;
      }
      await client.query('close export');
    },
    close: () => client.end(),
  };
}

async function mysql(url: URL): Promise<Connection> {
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
    tablesSql: 'select table_name, null from information_schema.tables where table_schema = database() order by 1',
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

export async function openSnapshot(from: string, password: string | undefined): Promise<Snapshot> {
  const url = URL.parse(from.replace(/^jdbc:/, ''));
  const open =
    url && { 'postgres:': postgres, 'postgresql:': postgres, 'mysql:': mysql, 'mariadb:': mysql }[url.protocol];
  if (!url || !open) throw invalid('--from takes a postgres:// or mysql:// URL');
  if (password) url.password = encodeURIComponent(password);
  const connection = await open(url).catch((error: unknown) => {
    throw invalid(`--from: cannot connect: ${open === postgres ? describeConnectionFailure(error) : messageOf(error)}`);
  });
  return {
    ...connection,
    each: (sql, label, take) =>
      connection.each(sql.replace(/;\s*$/, ''), take).catch((error: unknown) => {
        throw error instanceof Problem ? error : invalid(`${label}: ${messageOf(error)}`);
      }),
  };
}
