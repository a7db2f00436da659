import type { Database } from '@keyturn/service/database/open';

export async function audiencesAndSingleUse(db: Database): Promise<void> {
  await db.schema.alterTable('sessions', (table) => {
    table.text('audiences');
  });
  await db.schema.alterTable('browserRecords', (table) => {
    table.bigint('polledAtMs');
  });
  await db.schema.createTable('spentIds', (table) => {
    table.text('digest').primary();
    table.bigint('expiresAtMs').notNullable().index();
  });
}
