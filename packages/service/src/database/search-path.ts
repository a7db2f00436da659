import { callbackify } from 'node:util';
import type { Client, QueryConfig, QueryResult } from 'pg';

/**
 * A pooler may give each transaction another of its connections, and lends them to other programs too. So the path is
 * set in every transaction and ends with it, and a statement outside one gets a transaction of its own.
 */
function setInEachTransaction(client: Client, setPath: string): void {
  const send: (query: string | QueryConfig) => Promise<QueryResult> = client.query.bind(client);
  let isInTransaction = false;

  async function alone(query: QueryConfig): Promise<QueryResult> {
    try {
      await send(`begin; ${setPath}`);
      const result = await send(query);
      await send('commit');
      return result;
    } catch (error) {
      // It fails only if the connection is lost, and then the first error says more.
      await send('rollback').catch(() => {});
      throw error;
    }
  }

  async function run(query: QueryConfig): Promise<QueryResult> {
    if (/^begin\b/i.test(query.text)) {
      const result = await send(`${query.text}; ${setPath}`);
      isInTransaction = true;
      return result;
    }
    if (!isInTransaction) return alone(query);
    isInTransaction = !/^(commit|rollback);?$/i.test(query.text);
    return send(query);
  }

  // The one form in which knex calls it.
  Object.assign(client, { query: callbackify(run) });
}

/** Makes `schema` the only one in which this connection finds or makes a table, whether or not it exists yet. */
export async function confineToSchema(client: Client, schema: string): Promise<void> {
  const path = `search_path = ${client.escapeIdentifier(schema)}`;
  // A pooler makes up the process id that it greets a client with, so that it can route a request to cancel.
  const { rows } = await client.query<{ pid: number }>('select pg_backend_pid() as pid');
  if ('processID' in client && client.processID === rows[0]?.pid) await client.query(`set ${path}`);
  else setInEachTransaction(client, `set local ${path}`);
}
