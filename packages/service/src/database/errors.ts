import { codeOf, messageOf } from '../problem.js';

// What is not listed is a fault in a statement, in privileges or in the stored data, which no retry mends.
const OUTAGE_CODES = [
  // PostgreSQL's classes (its manual, appendix A): connection, log-in, no such database, resources, operator
  // intervention, system error, snapshot too old, configuration file.
  /^(08|28|3D|53|57|58|72|F0)\w{3}$/,
  // Rolled back for another's sake: a deadlock, or a standby's conflict with recovery.
  /^(40000|40001|40003|40P01)$/,
  // The database takes no connections or is in recovery, is in use, or a lock timed out.
  /^(55000|55006|55P03)$/,
  // A write to a standby, and a transaction that timed out.
  /^(25006|25P03|25P04)$/,
  // SQLite's primary result codes, each with its extended ones.
  /^SQLITE_(ABORT|BUSY|CANTOPEN|FULL|INTERRUPT|IOERR|LOCKED|NOLFS|NOMEM|PERM|PROTOCOL|READONLY|SCHEMA)/,
  // The network, and this machine's ports, descriptors and buffers.
  /^E(CONN|TIMEDOUT|PIPE|HOST|NET|NOTCONN|NOTFOUND|AI_|ADDRNOTAVAIL|[MN]FILE|NOBUFS)/,
  // TLS, as when a failover leads to a server with another certificate.
  /^(EPROTO$|ERR_SSL_|ERR_TLS_|CERT_|UNABLE_TO_(GET|VERIFY)_)|SELF_SIGNED_CERT/,
];

// pg, knex and better-sqlite3 give these no code.
const OUTAGE_MESSAGES = [
  /Connection terminated|timeout expired|not queryable|Query read timeout/i,
  /does not support SSL connections|error establishing an SSL connection/i,
  /Timeout acquiring a connection|Unable to acquire a connection/i,
  /database or disk is full|disk I\/O error|database connection is not open/i,
];

/** The database could not do the work now, and the same request may succeed later. */
export function isOutage(error: unknown): boolean {
  // Whatever the code: a stopped PostgreSQL's Unix socket gives ENOENT, and a firewall EPERM.
  if (error instanceof Error && 'syscall' in error && error.syscall === 'connect') return true;
  const [code, message] = [codeOf(error), messageOf(error)];
  return OUTAGE_CODES.some((codes) => codes.test(code)) || OUTAGE_MESSAGES.some((words) => words.test(message));
}

export function isDuplicate(error: unknown): boolean {
  return /^(23505|SQLITE_CONSTRAINT_(UNIQUE|PRIMARYKEY))$/.test(codeOf(error));
}

/** PostgreSQL's own words, which knex puts after the statement. */
export const postgresReasonOf = (error: unknown): string | undefined => messageOf(error).split(' - ').at(-1);
