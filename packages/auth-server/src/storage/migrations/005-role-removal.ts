import type { Database } from '@keyturn/service/database/open';

export async function roleRemoval(db: Database): Promise<void> {
  await db.schema.alterTable('roles', (table) => {
    table.text('removalId');
  });
}
