import type { Database } from '@keyturn/service/database/open';
import type { Clock } from './clock.js';

/** The database and the clock. */
export interface Store {
  db: Database;
  clock: Clock;
  /** Short for `clock.now`. */
  now(): number;
  /** Opened by a command that only reads. It leaves a restore for a server or another command to notice. */
  isReadOnly?: boolean | undefined;
}
