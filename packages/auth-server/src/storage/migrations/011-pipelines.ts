import type { Database } from '@keyturn/service/database/open';

// Every new column is nullable or has a default, so that a server of the release before can go on writing.
export async function pipelines(db: Database): Promise<void> {
  await db.schema
    // Stored entries keep 0: numbering a million of them would hold every server up.
    .alterTable('audit', (table) => {
      table.bigint('position').notNullable().defaultTo(0);
    })
    .createTable('formerSecrets', (table) => {
      table.text('id').primary();
      table.text('clientId').notNullable().index();
      table.text('hash').notNullable();
      table.integer('byHand').notNullable();
      for (const name of ['replacedAtMs', 'validUntilMs', 'expiresAtMs']) table.bigint(name).notNullable();
      table.bigint('lastUsedAtMs');
      table.text('lastUsedFrom');
    });
  for (const name of ['users', 'roles']) {
    await db.schema.alterTable(name, (table) => {
      table.text('owner');
    });
  }
  await db.raw('create index audit_position on audit (position) where position > 0');
  await db.raw('create index users_owner on users (owner) where owner is not null');
  await db('counters').insert(['audit', 'auditPrinted'].map((name) => ({ name, value: 0 })));
}
