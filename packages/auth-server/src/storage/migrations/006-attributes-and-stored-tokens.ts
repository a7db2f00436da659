import type { Database } from '@keyturn/service/database/open';

// The new column has a default, so that a server of the release before can go on writing during an upgrade.
export async function attributesAndStoredTokens(db: Database): Promise<void> {
  await db.schema.alterTable('users', (table) => {
    table.text('attributes').notNullable().defaultTo('{}');
  });
  await db.schema.createTable('storedTokens', (table) => {
    table.text('id').primary();
    for (const name of ['store', 'kind', 'details']) table.text(name).notNullable();
    table.bigint('importId').notNullable();
    table.bigint('expiresAtMs').notNullable().index();
    table.index(['importId', 'store']);
  });
  const counters = ['jdbcTokens', 'redisTokens', 'storedTokensUntilMs', 'storedJwts', 'hadOpaqueStore'];
  await db('counters').insert(counters.map((name) => ({ name, value: 0 })));
}
