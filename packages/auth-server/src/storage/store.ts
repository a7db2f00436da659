import type { Database } from '@keyturn/service/database/open';

/** The database and the clock. */
export interface Store {
  db: Database;
  now(): number;
}
