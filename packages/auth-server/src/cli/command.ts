import { existsSync } from 'node:fs';
import { userInfo } from 'node:os';
import { resolve } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { warn } from '@keyturn/service/cli/output';
import { duration } from '@keyturn/service/duration';
import { strictUtf8 } from '@keyturn/service/text';
import { InvalidArgumentError } from 'commander';
import { openServices } from '../assemble.js';
import type { Services } from '../http/services.js';
import { PUBLISH_LAG_MS } from '../keys/schedule.js';
import { databaseLocation, readSettings, type Settings } from '../settings.js';
import type { AuditedStore } from '../storage/change.js';
import { readCounters } from '../storage/counters.js';
import type { Page } from '../storage/paging.js';

export interface JsonOption {
  json?: boolean;
}

function operator(): string {
  try {
    return process.env.SUDO_USER ?? userInfo().username;
  } catch {
    // A container's user id need not have a name.
    return String(process.getuid?.());
  }
}

/** Runs a command that writes. It migrates the database first, and works whether or not a server is running. */
export async function withServices(
  run: (services: Services, audited: AuditedStore) => Promise<void>,
  given?: Settings,
): Promise<void> {
  const settings = given ?? (await readSettings(process.env));
  const { url, file } = databaseLocation(settings);
  // In the wrong directory, a command would otherwise seem to work while it changes nothing that a server uses.
  if (!url && !existsSync(file))
    warn(`Starting a new database at ${resolve(file)}. To use another, set KEYTURN_DATA_DIR.`);
  const services = await openServices(settings, { isCommand: true });
  const { db } = services.store;
  try {
    const before = await readCounters(db);
    await run(services, { ...services.store, actor: `cli:${operator()}` });
    const after = await readCounters(db);
    // So that the next line of a script finds every server up to date.
    if (before.clients !== after.clients || before.keys !== after.keys) await sleep(PUBLISH_LAG_MS);
  } finally {
    await db.destroy();
  }
}

/** Standard input, less one trailing newline. */
export async function stdinBytes(): Promise<Buffer> {
  if (process.stdin.isTTY) warn('Reading from the terminal, which shows what you type. End with Enter and Ctrl-D.');
  const bytes = await buffer(process.stdin);
  return bytes.subarray(0, bytes.length - (/\r?\n$/.exec(bytes.toString('latin1'))?.[0].length ?? 0));
}

export async function stdinText(): Promise<string> {
  return strictUtf8(await stdinBytes(), 'Standard input');
}

export function repeated(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

/** Checks the text as a duration, so that a wrong one is wrong usage. */
export function durationText(text: string): string {
  const [issue] = duration.safeParse(text).error?.issues ?? [];
  if (issue) throw new InvalidArgumentError(`It ${issue.message}.`);
  return text;
}

export function count(text: string): number {
  if (!/^[1-9]\d{0,8}$/.test(text)) throw new InvalidArgumentError('It must be a whole number, 1 or more.');
  return Number(text);
}

export async function allPages<Item>(
  read: (page: { after: string | undefined; limit: number }) => Promise<Page<Item>>,
): Promise<Item[]> {
  const items: Item[] = [];
  for (let after: string | null | undefined; after !== null; ) {
    const page: Page<Item> = await read({ after, limit: 1000 });
    items.push(...page.items);
    after = page.next;
  }
  return items;
}
