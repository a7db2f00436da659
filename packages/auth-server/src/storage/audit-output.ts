import { type Logger, logOutput } from '@keyturn/service/logger';
import { readAuditAfter } from './audit-queries.js';
import { readCounters } from './counters.js';
import type { Store } from './store.js';

const ENTRIES_PER_CLAIM = 100;

/**
 * Logs the entries that no server has logged yet, those of commands included. Servers claim them by one counter, so each
 * is logged once. While this server's output is backed up, it claims none.
 */
export async function printAudit({ db }: Store, logger: Logger, signal: AbortSignal): Promise<void> {
  while (!signal.aborted && !logOutput('stdout').isBackedUp) {
    const { audit, auditPrinted } = await readCounters(db);
    if (auditPrinted >= audit) return;
    const after = `${Math.max(1, auditPrinted)}`;
    const { items, cursor } = await readAuditAfter(db, { after, limit: ENTRIES_PER_CLAIM });
    const claim = db('counters').where({ name: 'auditPrinted', value: auditPrinted });
    if ((await claim.update({ value: Number(cursor) })) === 0) return;
    // Whatever `logLevel` is.
    const output = logger.child({}, { level: 'info' });
    for (const entry of items) output.info(entry, 'audit');
  }
}
