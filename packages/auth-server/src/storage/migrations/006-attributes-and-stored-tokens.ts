import type { Database } from '@keyturn/service/database/open';

// The new column has a default, so that a server of the release before can go on writing during an upgrade.
export async function attributesAndStoredTokens(db: Database): Promise<void> {
  await db.schema.alterTable('users', (table) => {
    table.text('attributes').notNullable().defaultTo('{}');
  });
}
