import type { Database } from '@keyturn/service/database/open';

// The new column is nullable, so that a server of the release before can go on writing during an upgrade.
export async function outbox(db: Database): Promise<void> {
  await db.schema.alterTable('sessions', (table) => {
    table.bigint('logoutQueuedAtMs');
  });
  await db.schema.createTable('outbox', (table) => {
    table.text('id').primary();
    for (const name of ['lane', 'payload']) table.text(name).notNullable();
    table.bigint('queuedAtUptimeMs').notNullable();
    table.bigint('dueAtUptimeMs');
    table.integer('attempts').notNullable();
    table.text('failure');
    table.bigint('abandonedAtMs').index();
    table.index(['lane', 'dueAtUptimeMs']);
  });
}
