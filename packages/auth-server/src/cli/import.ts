import { print, table, warn } from '@keyturn/service/cli/output';
import { duration } from '@keyturn/service/duration';
import { invalid } from '@keyturn/service/problem';
import { fromEnvironment } from '@keyturn/service/settings/load';
import { type Command, Option } from 'commander';
import { BARE_HASHES, type BareHash } from '../passwords/formats.js';
import { type ColumnOptions, hasChoices, parseColumnChoices } from '../spring/import/column-choices.js';
import { withDatabaseTables } from '../spring/import/databases.js';
import type { ImportSummary } from '../spring/import/run.js';
import type { TokenStore } from '../spring/import/stores/token-store.js';
import type { TokenCounts } from '../spring/import/stores/token-tally.js';
import { TABLE_NAMES, type TableName, type Tables } from '../spring/import/tables.js';
import { durationText, type JsonOption, repeated, withServices } from './command.js';

type TextOption =
  TableName | 'from' | 'usersSql' | 'authoritiesSql' | 'clientsSql' | 'redis' | 'redisPrefix' | 'acceptFor';

interface Options extends JsonOption, ColumnOptions, Partial<Record<TextOption, string>> {
  ignoreTable?: string[];
  tokens?: boolean;
  disableMissing?: boolean;
  bareHash?: BareHash;
  dryRun?: boolean;
}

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

function tokenLines(name: string, { kept, unchecked, lost }: TokenCounts): string[] {
  const causes = Object.entries(lost).sort(([, a], [, b]) => b - a);
  const total = causes.reduce((sum, [, count]) => sum + count, 0);
  const open = unchecked ? `, and ${unchecked} only if a directory has their user, which was not checked` : '';
  return [
    `  ${name}: ${kept} go on, ${total} do not${open}`,
    ...causes.map(([cause, count]) => `    ${count}: ${cause}`),
  ];
}

function summaryText({ dryRun, users, disabledUsers, clients, tokens, hashes, notes }: ImportSummary): string {
  const formats = Object.entries(hashes).map(([format, count]) => ({ format, count }));
  return [
    dryRun ? 'Dry run: nothing was written. It would import:' : 'Imported:',
    `  users: ${users.added} added, ${users.updated} updated, ${users.unchanged} unchanged; ${disabledUsers} disabled`,
    `  clients: ${clients.added} added, ${clients.unchanged} unchanged`,
    ...(tokens
      ? [
          ...tokenLines('sessions', tokens.sessions),
          ...tokenLines('access tokens', tokens.accessTokens),
          `  The old refresh tokens are exchanged until ${tokens.acceptUntil}.`,
        ]
      : []),
    ...(formats.length > 0 ? ['', table(formats, ['format', 'count'])] : []),
    ...notes.map((note) => `\nNote: ${note}`),
  ].join('\n');
}

function requireUsage(options: Options, command: Command): void {
  const { from, redis, tokens } = options;
  if (!from && !redis && !TABLE_NAMES.some((name) => options[name]))
    command.error('error: give --users, --clients, --from or --redis');
  if (!from && (options.usersSql ?? options.authoritiesSql ?? options.clientsSql))
    command.error('error: the --…-sql options need --from');
  if (!from && ((tokens && !redis) || options.ignoreTable))
    command.error('error: --tokens and --ignore-table need --from');
  if (!from && !options.users && options.disableMissing) command.error('error: --disable-missing needs the users');
  if (!redis && options.redisPrefix !== undefined) command.error('error: --redis-prefix needs --redis');
  if (!redis && !tokens && options.acceptFor) command.error('error: --accept-for needs --tokens or --redis');
}

async function redisStores({ redis: url, redisPrefix: prefix = '' }: Options): Promise<TokenStore[]> {
  if (!url) return [];
  const { redisTokenStore } = await import('../spring/import/stores/redis.js');
  return [redisTokenStore({ url, prefix, password: fromEnvironment(process.env, 'KEYTURN_IMPORT_REDIS_PASSWORD') })];
}

async function importSpring(options: Options, command: Command): Promise<void> {
  requireUsage(options, command);
  const { from, bareHash, dryRun = false } = options;
  const choices = parseColumnChoices(options);
  const redis = await redisStores(options);
  const { runImport } = await import('../spring/import/run.js');
  await withServices(async ({ passwords, settings }, audited) => {
    const run = async (tables: Tables, notes: string[], jdbc: TokenStore[]): Promise<void> => {
      const unused = TABLE_NAMES.find((name) => !tables[name] && hasChoices(choices[name]));
      if (unused) throw invalid(`An option names a column of the ${unused} table, and no such table is being read`);
      const tokens = {
        stores: [...jdbc, ...redis],
        acceptForMs: duration.parse(options.acceptFor ?? '30d'),
        hasDirectory: settings.signIn.some(({ type }) => type === 'ldap' || type === 'custom'),
      };
      const summary = await runImport(audited, passwords, tables, {
        bareHash,
        dryRun,
        disablesMissing: options.disableMissing,
        notes,
        tokens: tokens.stores.length > 0 ? tokens : undefined,
        onEstimate: (count, seconds) =>
          warn(`Wrapping ${count} plain or fast hashes in argon2id takes about ${seconds} s.`),
        onProgress: progressBar('users'),
        onApplied: progressBar('changes applied'),
      });
      print(options, summary, summaryText(summary));
    };
    if (from) {
      const sql = { users: options.usersSql, authorities: options.authoritiesSql, clients: options.clientsSql };
      const password = fromEnvironment(process.env, 'KEYTURN_IMPORT_PASSWORD');
      const { ignoreTable: ignoredTables = [], tokens: withTokens = false } = options;
      return withDatabaseTables({ from, password, sql, choices, ignoredTables, withTokens }, run);
    }
    const { fileTable } = await import('../spring/import/files.js');
    const files = TABLE_NAMES.flatMap((name) =>
      options[name] ? [[name, fileTable(options[name], name, choices)]] : [],
    );
    await run(Object.fromEntries(files), [], []);
  });
}

export function addImportCommand(program: Command): void {
  const sqlOption = (name: string, columns: string): Option =>
    new Option(`--${name}-sql <sql>`, `with --from: your own query, giving ${columns}`);
  program
    .command('import')
    .description('bring in users, clients and stored tokens')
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
    .option('--tokens', 'with --from: also the JdbcTokenStore’s tables')
    .option('--redis <url>', 'a RedisTokenStore; its password can be in KEYTURN_IMPORT_REDIS_PASSWORD')
    .option('--redis-prefix <prefix>', 'as given to its setPrefix')
    .option('--accept-for <duration>', 'how long stored refresh tokens are exchanged (default: 30d)', durationText)
    .option('--column <field=column>', 'such as users.username=login (repeatable)', repeated)
    .option('--attribute <key=column>', 'keep a column of the users as an attribute (repeatable)', repeated)
    .option(
      '--active-if <column=values>',
      'such as users.status=ACTIVE,TRIAL; others are disabled (repeatable)',
      repeated,
    )
    .option('--ignore-column <column>', 'such as users.state: it bars nobody (repeatable)', repeated)
    .option('--ignore-table <table>', 'with --from: it bars nobody, and is not read (repeatable)', repeated)
    .addOption(new Option('--bare-hash <format>', 'what hashes with no {id} are').choices(BARE_HASHES))
    .option('--disable-missing', 'disable the users of earlier imports whom the source no longer has')
    .option('--dry-run', 'check and summarize, and write nothing')
    .action(importSpring);
}
