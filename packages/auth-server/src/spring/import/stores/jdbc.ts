import { createHash } from 'node:crypto';
import { invalid } from '@keyturn/service/problem';
import type { Snapshot } from '../snapshot.js';
import type { TokenStore } from './token-store.js';

export const TOKEN_TABLES = { access: 'oauth_access_token', refresh: 'oauth_refresh_token' } as const;

const md5 = (value: string): string => createHash('md5').update(value).digest('hex');
const blob = (cell: unknown): Buffer | null => (Buffer.isBuffer(cell) ? cell : null);

/** A JdbcTokenStore. `present` is the database's tables, as it spells them. */
export function jdbcTokenStore(snapshot: Snapshot, present: readonly string[]): TokenStore {
  const tables = (['access', 'refresh'] as const).map((kind) => {
    const table = present.find((name) => name.toLowerCase() === TOKEN_TABLES[kind]);
    if (!table) throw invalid(`--tokens: the database has no table ${TOKEN_TABLES[kind]}`);
    return { kind, table };
  });
  return {
    name: 'jdbc',
    async read(reader) {
      for (const { kind, table } of tables) {
        const sql = `select token_id, token, authentication, ${kind === 'access' ? 'user_name' : 'null'} from ${snapshot.quote(table)}`;
        await snapshot.each(sql, `table ${table}`, ([id, token, authentication, username]) =>
          reader.entry({
            kind,
            token: blob(token),
            authentication: blob(authentication),
            isKeyOf: (value) => md5(value) === String(id).trim().toLowerCase(),
            username: username === null ? undefined : String(username),
          }),
        );
      }
    },
  };
}
