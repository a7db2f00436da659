import type { Schema } from '@keyturn/service/database/migrate';
import { first } from './migrations/001-first.js';
import { identitiesAndBrowsers } from './migrations/002-identities-and-browsers.js';
import { stagedImports } from './migrations/004-staged-imports.js';

/** Released migrations never change. Add a new one after them. */
export const SCHEMA: Schema = {
  table: 'migrations',
  setting: 'KEYTURN_DATABASE_URL',
  migrations: {
    '001-first': first,
    '002-identities-and-browsers': identitiesAndBrowsers,
    '004-staged-imports': stagedImports,
  },
};

/** Every table, with its primary key. */
export const TABLES = {
  counters: 'name',
  secrets: 'name',
  keys: 'kid',
  legacyKeys: 'kid',
  clients: 'id',
  users: 'id',
  roles: 'id',
  sessions: 'id',
  revocations: 'position',
  opaqueTokens: 'digest',
  throttles: 'id',
  browserRecords: 'id',
  browserSignIns: 'id',
  audit: 'id',
  activity: 'id',
  stagedChanges: 'position',
} as const;
