import type { Database } from '@keyturn/service/database/open';

const COUNTERS = [
  ...['timeline', 'storageId', 'clusterId', 'walTimeline', 'lostSessionsUntilMs'],
  ...['uptimeMs', 'steadyOffsetMs', 'doubtMs', 'doubtSinceMs', 'latestClockMs', 'stoppedAtMs'],
  ...['resumedAtMs', 'clockErrorMs', 'clockErrorSeenMs'],
];

// Every new column has a default, so that a server of the release before can go on writing during an upgrade.
export async function timelinesAndUptime(db: Database): Promise<void> {
  await db.schema
    .alterTable('sessions', (table) => {
      table.bigint('timeline').notNullable().defaultTo(0);
      table.bigint('uptimeOffsetMs');
    })
    .alterTable('revocations', (table) => {
      table.text('root');
      table.bigint('timeline').notNullable().defaultTo(0);
    })
    .createTable('timelines', (table) => {
      table.bigint('id').primary();
      for (const name of ['followedBy', 'tokensExpireByMs']) table.bigint(name).notNullable();
      table.integer('endedLate').notNullable();
    })
    .createTable('endings', (table) => {
      table.text('subject').primary();
      for (const name of ['timeline', 'atMs']) table.bigint(name).notNullable();
      table.bigint('expiresAtMs').notNullable().index();
    })
    .createTable('revokedKeys', (table) => {
      table.text('fingerprint').primary();
      table.bigint('position').notNullable();
    })
    .createTable('clientChanges', (table) => {
      table.bigint('version').primary();
      table.bigint('previous').notNullable();
      table.text('clientId').notNullable();
      table.bigint('expiresAtMs').notNullable().index();
    });
  // The restore of an older backup has written `storageId` already.
  await db('counters')
    .insert(COUNTERS.map((name) => ({ name, value: 0 })))
    .onConflict('name')
    .ignore();
}
