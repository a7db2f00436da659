import { print, table, warn } from '@keyturn/service/cli/output';
import { fromEnvironment } from '@keyturn/service/settings/load';
import { type Command, Option } from 'commander';
import { BARE_HASHES, type BareHash } from '../passwords/formats.js';
import { withDatabaseTables } from '../spring/import/databases.js';
import type { ImportSummary } from '../spring/import/run.js';
import { parseColumnMapping, TABLE_NAMES, type TableName, type Tables } from '../spring/import/tables.js';
import { type JsonOption, repeated, withServices } from './command.js';

type Options = JsonOption &
  Partial<Record<TableName | 'from' | 'usersSql' | 'authoritiesSql' | 'clientsSql', string>> & {
    column?: string[];
    bareHash?: BareHash;
    dryRun?: boolean;
  };

/** Redrawn on a terminal; in a log, a line for each tenth. */
function progressBar(unit: string): (done: number, total: number) => void {
  const { isTTY } = process.stderr;
  let shown = 0;
  return (done, total) => {
    const step = Math.floor((done / total) * (isTTY ? 100 : 10));
    if (step === shown) return;
    shown = step;
    const bar = `[${'#'.repeat(Math.floor((done / total) * 30)).padEnd(30, '.')}] ${done} of ${total} ${unit}`;
    process.stderr.write(isTTY ? `\r${bar}${done === total ? '\n' : ''}` : `${bar}\n`);
  };
}

function summaryText({ dryRun, users, clients, hashes, notes }: ImportSummary): string {
  const formats = Object.entries(hashes).map(([format, count]) => ({ format, count }));
  return [
    dryRun ? 'Dry run: nothing was written. It would import:' : 'Imported:',
    `  users: ${users.added} added, ${users.updated} updated, ${users.unchanged} unchanged`,
    `  clients: ${clients.added} added, ${clients.unchanged} unchanged\n`,
    table(formats, ['format', 'count']),
    ...notes.map((note) => `\nNote: ${note}`),
  ].join('\n');
}

export function addImportCommand(program: Command): void {
  const sqlOption = (name: string, columns: string): Option =>
    new Option(`--${name}-sql <sql>`, `with --from: your own query, giving ${columns}`);
  program
    .command('import')
    .description('bring in users and clients')
    .command('spring')
    .description('from Spring Security’s tables, all or nothing; safe to run again')
    .option('--users <file>', 'CSV or JSON')
    .option('--authorities <file>')
    .option('--roles <file>', 'the role table of a user / role / join layout')
    .option('--user-roles <file>', 'its join table')
    .option('--clients <file>', 'oauth_client_details')
    .addOption(
      new Option(
        '--from <url>',
        'a postgres:// or mysql:// database; its password can be in KEYTURN_IMPORT_PASSWORD',
      ).conflicts(TABLE_NAMES),
    )
    .addOption(sqlOption('users', 'username, password, enabled'))
    .addOption(sqlOption('authorities', 'username, authority'))
    .addOption(sqlOption('clients', 'the columns of oauth_client_details'))
    .option('--column <field=column>', 'such as users.username=login (repeatable)', repeated)
    .addOption(new Option('--bare-hash <format>', 'what hashes with no {id} are').choices(BARE_HASHES))
    .option('--dry-run', 'check and summarize, and write nothing')
    .action(async (options: Options, command: Command) => {
      const { from, bareHash, dryRun = false } = options;
      const sql = { users: options.usersSql, authorities: options.authoritiesSql, clients: options.clientsSql };
      if (!from && !TABLE_NAMES.some((name) => options[name]))
        command.error('error: give --users, --clients or --from');
      if (!from && Object.values(sql).some(Boolean)) command.error('error: the --…-sql options need --from');
      const mapping = parseColumnMapping(options.column ?? []);
      const onEstimate = (count: number, seconds: number): void =>
        warn(`Wrapping ${count} plain or fast hashes in argon2id takes about ${seconds} s.`);
      const { runImport } = await import('../spring/import/run.js');
      await withServices(async ({ passwords }, audited) => {
        const run = async (tables: Tables, notes: string[]): Promise<void> => {
          const summary = await runImport(audited, passwords, tables, {
            bareHash,
            dryRun,
            notes,
            onEstimate,
            onProgress: progressBar('users'),
            onApplied: progressBar('changes applied'),
          });
          print(options, summary, summaryText(summary));
        };
        if (from)
          return withDatabaseTables(
            { from, password: fromEnvironment(process.env, 'KEYTURN_IMPORT_PASSWORD'), sql, mapping },
            run,
          );
        const { fileTable } = await import('../spring/import/files.js');
        const files = TABLE_NAMES.flatMap((name) =>
          options[name] ? [[name, fileTable(options[name], name, mapping)]] : [],
        );
        await run(Object.fromEntries(files), []);
      });
    });
}
