import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { cell, warn } from '@keyturn/service/cli/output';
import { isOutage } from '@keyturn/service/database/errors';
import { duration } from '@keyturn/service/duration';
import { messageOf } from '@keyturn/service/problem';
import { printable } from '@keyturn/service/text';
import { type Command, InvalidArgumentError, Option } from 'commander';
import {
  type AuditFilter,
  type AuditView,
  auditCursor,
  auditHead,
  listAudit,
  readAuditAfter,
} from '../storage/audit-queries.js';
import type { Store } from '../storage/store.js';
import { count, durationText, type JsonOption } from './command.js';
import { listing, reading } from './reading.js';

const FOLLOW_POLL_MS = 250;
const COLUMNS = ['at', 'event', 'actor', 'subject', 'address', 'detail'] as const;

interface AuditOptions extends JsonOption, Omit<AuditFilter, 'sinceMs'> {
  since?: string;
  after?: string;
  follow?: boolean;
  limit: number;
}

function cursorText(text: string): string {
  if (!auditCursor.safeParse(text).success)
    throw new InvalidArgumentError('Give an entry’s cursor, or 0 for the start.');
  return text;
}

/** It waits for a slow reader and for the database, so that no entry is lost to either. */
async function follow(
  { db }: Store,
  filter: AuditFilter,
  start: string,
  lineOf: (entry: AuditView) => string,
): Promise<never> {
  let isFailing = false;
  for (let after = start; ; ) {
    try {
      const { items, next, cursor } = await readAuditAfter(db, { ...filter, after, limit: 1000 });
      [after, isFailing] = [cursor, false];
      const text = items.map((entry) => `${lineOf(entry)}\n`).join('');
      if (text && !process.stdout.write(text)) await once(process.stdout, 'drain');
      if (next !== null) continue;
    } catch (error) {
      if (!isOutage(error)) throw error;
      if (!isFailing) warn(`The database is unavailable, and will be tried again: ${messageOf(error)}`);
      isFailing = true;
    }
    await sleep(FOLLOW_POLL_MS);
  }
}

export function addAuditCommand(program: Command): void {
  program
    .command('audit')
    .description('show the audit log, newest first')
    .option('--event <prefix>', 'such as sign-in, or user.disabled')
    .option('--user <name>', 'what was done to or by this user')
    .option('--client <id>', 'what was done to, by or through this client')
    .option('--session <sid>')
    .option('--address <ip>')
    .option('--search <text>', 'anywhere in the entry')
    .option('--since <duration>', 'such as 24h', durationText)
    .option('--after <cursor>', 'oldest first, after the entry with this cursor; 0 is the start', cursorText)
    .addOption(new Option('--limit <n>', 'at most this many').argParser(count).default(100).conflicts('follow'))
    .option('--follow', 'print each new entry as a line, until stopped; --after or --since begins earlier')
    .action((options: AuditOptions) => {
      const { since, after, json } = options;
      const filterAt = (nowMs: number): AuditOptions & AuditFilter => ({
        ...options,
        sinceMs: since ? nowMs - duration.parse(since) : undefined,
      });
      if (!options.follow) {
        const [columns, read] =
          after === undefined ? [COLUMNS, listAudit] : [['cursor', ...COLUMNS] as const, readAuditAfter];
        return listing(options, columns, async ({ store }) => (await read(store.db, filterAt(store.now()))).items);
      }
      return reading(async ({ store }) => {
        const start = after ?? (since ? '0' : await auditHead(store.db));
        if (!after && !since) warn(`Following after the cursor ${start}.`);
        await follow(store, filterAt(store.now()), start, (entry) =>
          json ? printable(JSON.stringify(entry)) : COLUMNS.map((name) => cell(entry[name])).join('  '),
        );
      });
    });
}
