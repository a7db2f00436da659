import { buffer } from 'node:stream/consumers';
import { print, warn } from '@keyturn/service/cli/output';
import { readNamedFile } from '@keyturn/service/settings/named-file';
import type { Command } from 'commander';
import type { Outcome } from '../declared/apply.js';
import type { ChangeView } from '../declared/steps.js';
import { Passwords } from '../passwords/passwords.js';
import { HashQueue } from '../passwords/queue.js';
import { readSettings } from '../settings.js';
import { type JsonOption, withServices } from './command.js';
import { openToRead } from './reading.js';

interface ApplyOptions extends JsonOption {
  dryRun?: boolean;
  prune?: boolean;
}

const SIGNS = { add: '+', change: '~', remove: '-' };

function linesOf({ action, kind, name, fields, voids }: ChangeView): string[] {
  const whose = kind === 'client' ? 'its' : 'their';
  const effect = {
    nothing: action === 'change' && kind !== 'role' ? 'voids no token' : '',
    'access tokens': `voids ${whose} access tokens; sessions go on`,
    sessions: `ends ${whose} sessions, and voids ${whose} access and refresh tokens`,
  }[voids];
  const values = fields.map(({ field, old, new: now }) => {
    const shown = { add: [now], change: [old, now], remove: [old] }[action];
    return `    ${field}: ${shown.map((value) => (['secret', 'password'].includes(field) && value ? value : JSON.stringify(value))).join(' → ')}`;
  });
  return [`${SIGNS[action]} ${kind} ${name}${effect && ` (${effect})`}`, ...values];
}

function report(options: ApplyOptions, outcome: Outcome): void {
  const { changes, warnings } = outcome;
  for (const warning of warnings) warn(`Warning: ${warning}`);
  const count = `${changes.length} ${changes.length === 1 ? 'change' : 'changes'}`;
  const summary =
    changes.length === 0 ? 'No changes.' : options.dryRun ? `A dry run: ${count} to make.` : `Made ${count}.`;
  print(options, outcome, [...changes.flatMap(linesOf), summary].join('\n'));
}

export function addApplyCommand(program: Command): void {
  program
    .command('apply <file>')
    .description(
      'make clients, roles and users match a YAML or JSON file, all or nothing. With -, it is read from standard input',
    )
    .option('--dry-run', 'print each change and the tokens that it would void, and write nothing')
    .option('--prune', 'also remove what an earlier apply made and the file no longer has')
    .action(async (path: string, options: ApplyOptions) => {
      const { applyDeclaration, previewDeclaration } = await import('../declared/apply.js');
      const { readDeclaration } = await import('../declared/file.js');
      const bytes = path === '-' ? await buffer(process.stdin) : readNamedFile(path, 'apply');
      const [file, isPruning] = [await readDeclaration(path, bytes), options.prune === true];
      if (!options.dryRun)
        return withServices(async (services, audited) =>
          report(options, await applyDeclaration(services, audited, file, isPruning)),
        );
      const settings = await readSettings(process.env);
      const db = (await openToRead(settings))?.store.db;
      const context = { settings, db, passwords: new Passwords(new HashQueue(1, Number.POSITIVE_INFINITY)) };
      const outcome = await previewDeclaration(context, file, isPruning).finally(() => db?.destroy());
      if (!db) outcome.warnings.unshift('There is no Keyturn database yet, so all of the file would be added');
      report(options, outcome);
    });
}
