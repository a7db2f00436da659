import type { Database } from '@keyturn/service/database/open';

// Flags are integers and lists are JSON text, so that a row means the same in both databases and in a backup.
export async function first(db: Database): Promise<void> {
  await db.schema
    .createTable('counters', (table) => {
      table.text('name').primary();
      table.bigint('value').notNullable();
    })
    .createTable('secrets', (table) => {
      table.text('name').primary();
      table.text('value').notNullable();
    })
    .createTable('keys', (table) => {
      table.text('kid').primary();
      for (const name of ['use', 'alg', 'state']) table.text(name).notNullable();
      for (const name of ['publicKey', 'privateKey']) table.text(name);
      for (const name of ['createdAtMs', 'readyAtMs']) table.bigint(name).notNullable();
      for (const name of ['requestedAtMs', 'activatedAtMs', 'retiredAtMs', 'expiresAtMs']) table.bigint(name);
    })
    .createTable('legacyKeys', (table) => {
      table.text('kid').primary();
      for (const name of ['alg', 'privateKey']) table.text(name).notNullable();
      table.bigint('acceptUntilMs').notNullable();
      table.integer('hasSigned').notNullable();
    })
    .createTable('clients', (table) => {
      table.text('id').primary();
      table.text('secretHash');
      for (const name of ['config', 'tokenStamp', 'sessionStamp']) table.text(name).notNullable();
      for (const name of ['accessTtlMs', 'refreshTtlMs']) table.bigint(name).notNullable();
      table.bigint('sessionsEndedAtMs');
      table.integer('demo').notNullable();
    })
    .createTable('users', (table) => {
      table.text('id').primary();
      table.text('nameKey').notNullable().unique();
      for (const name of ['username', 'source', 'authorities', 'tokenStamp', 'sessionStamp'])
        table.text(name).notNullable();
      for (const name of ['passwordHash', 'email', 'firstName', 'lastName', 'profile']) table.text(name);
      for (const name of ['totpSecret', 'recoveryCodes', 'imported']) table.text(name);
      for (const name of ['enabled', 'admin', 'demo']) table.integer(name).notNullable();
      for (const name of ['createdAtMs', 'importId']) table.bigint(name).notNullable();
      for (const name of ['sessionsEndedAtMs', 'passwordChangedAtMs', 'totpStep']) table.bigint(name);
      table.index('importId');
    })
    .createTable('roles', (table) => {
      table.integer('id').primary();
      table.text('name').notNullable().unique();
      table.text('description').notNullable();
    })
    .createTable('sessions', (table) => {
      table.text('id').primary();
      for (const name of ['userId', 'clientId', 'userStamp', 'clientStamp', 'scopes', 'amr'])
        table.text(name).notNullable();
      table.text('browserId');
      table.integer('generation').notNullable();
      for (const name of ['createdAtMs', 'refreshedAtMs', 'expiresAtMs', 'endsAtMs', 'sweepAtMs'])
        table.bigint(name).notNullable();
      table.bigint('endedAtMs');
      table.index('userId');
      table.index('sweepAtMs');
    })
    .createTable('revocations', (table) => {
      table.bigint('position').primary();
      table.text('id').notNullable().index();
      table.bigint('expiresAtMs').notNullable().index();
    })
    .createTable('opaqueTokens', (table) => {
      table.text('digest').primary();
      table.text('claims').notNullable();
      table.bigint('expiresAtMs').notNullable().index();
    })
    .createTable('throttles', (table) => {
      table.text('id').primary();
      table.text('account').notNullable().index();
      table.integer('failures').notNullable();
      table.bigint('blockedUntilMs').notNullable();
      table.bigint('expiresAtMs').notNullable().index();
    })
    .createTable('browserRecords', (table) => {
      table.text('id').primary();
      table.text('payload').notNullable();
      for (const name of ['grantId', 'uid']) table.text(name).index();
      table.bigint('consumedAtMs');
      table.bigint('expiresAtMs').notNullable().index();
    })
    .createTable('audit', (table) => {
      table.text('id').primary();
      table.bigint('atMs').notNullable().index();
      for (const name of ['event', 'actor']) table.text(name).notNullable();
      for (const name of ['subject', 'address', 'detail']) table.text(name);
    })
    .createTable('activity', (table) => {
      table.text('id').primary();
      table.bigint('atMs').notNullable().index();
      for (const name of ['clientId', 'kind']) table.text(name).notNullable();
      for (const name of ['granted', 'refused']) table.bigint(name).notNullable();
    });
  await db.raw('create index sessions_browser on sessions ("browserId") where "browserId" is not null');
  await db.raw('create index users_demo on users (demo) where demo = 1');
  const names = [
    'turn',
    'clients',
    'keys',
    'revocations',
    'imports',
    'importLeaseMs',
    'accessFloorMs',
    'refreshFloorMs',
  ];
  await db('counters').insert(
    [...names, 'keyPropagationMs', 'keyRotationMs', 'keysCachedUntilMs', 'aliveAtMs', 'downFromMs', 'downToMs'].map(
      (name) => ({ name, value: 0 }),
    ),
  );
}
