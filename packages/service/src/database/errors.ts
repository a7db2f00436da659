import { codeOf, messageOf } from '../problem.js';

// PostgreSQL's classes for connections, resources, operator intervention and I/O; its deadlock, read-only and
// log-in errors; the network's; and SQLite's for locks and disks.
const OUTAGE_CODE =
  /^(08|53|57|58)\w{3}$|^(40P01|40001|25006|28000|28P01|3D000)$|^E(CONN|TIMEDOUT|PIPE|HOST|NET|NOTFOUND|AI_)|^SQLITE_(BUSY|LOCKED|FULL|IOERR|CANTOPEN|READONLY)/;
// pg and knex give these no code.
const OUTAGE_MESSAGE =
  /Connection terminated|timeout expired|not queryable|Timeout acquiring a connection|Unable to acquire a connection|database or disk is full|disk I\/O error/i;

/** The database could not do the work now, and the same request may succeed later. */
export function isOutage(error: unknown): boolean {
  return OUTAGE_CODE.test(codeOf(error)) || OUTAGE_MESSAGE.test(messageOf(error));
}

export function isDuplicate(error: unknown): boolean {
  return /^(23505|SQLITE_CONSTRAINT_(UNIQUE|PRIMARYKEY))$/.test(codeOf(error));
}
