import type { Database } from '@keyturn/service/database/open';

export async function stagedImports(db: Database): Promise<void> {
  await db.schema.createTable('stagedChanges', (table) => {
    table.bigint('position').primary();
    table.bigint('importId').notNullable();
    for (const name of ['actor', 'change']) table.text(name).notNullable();
  });
  await db('counters').insert({ name: 'importHolder', value: 0 });
}
