import type { Database } from '@keyturn/service/database/open';

export async function tokenKeyCallers(db: Database): Promise<void> {
  await db.schema.createTable('tokenKeyCallers', (table) => {
    table.text('id').primary();
    for (const name of ['clientId', 'address']) table.text(name);
    table.text('kid').notNullable();
    table.bigint('atMs').notNullable();
  });
  // As an import of the legacy key does from now on.
  const legacy = await db('legacyKeys').first('kid');
  if (legacy) await db('tokenKeyCallers').insert({ id: 'old-server', kid: legacy.kid, atMs: 0 });
}
