import type { Database } from '@keyturn/service/database/open';
import type { Clock } from './clock.js';

/** The database and the clock. */
export interface Store {
  db: Database;
  clock: Clock;
  /** Short for `clock.now`. */
  now(): number;
}
