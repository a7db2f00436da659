import { print, table } from '@keyturn/service/cli/output';
import { runProgram, serveUntilSignal } from '@keyturn/service/cli/run';
import { warnBeforeCommands, warnBeforeServing } from '@keyturn/service/settings/variable-warnings';
import { Command } from 'commander';
import { AuthClient } from '../auth-client.js';
import { DEVELOPER } from '../credentials/authenticator.js';
import { LongConnections } from '../proxy/long-connections.js';
import { declareRoutes } from '../routes.js';
import { serve } from '../server.js';
import { readSettings, unknownVariables } from '../settings.js';

const program = new Command('keyturn-api').description(
  'The Keyturn resource server. Settings come from KEYTURN_API_… variables and keyturn-api.yaml.',
);
const unknown = unknownVariables(process.env);
warnBeforeCommands(program, unknown);

program
  .command('serve')
  .description('serve the sample API, or with rules in the settings, guard another')
  .option('--demo', 'work with an authorization server that runs with --demo')
  .action(async ({ demo }: { demo?: boolean }) => {
    const settings = await warnBeforeServing('keyturn-api', readSettings(process.env, demo), unknown);
    serveUntilSignal(await serve(settings));
  });

program
  .command('routes')
  .description('print each route with its rule, in the order in which they are tried')
  .action(async (options: { json?: boolean }) => {
    const settings = await readSettings(process.env);
    const unused = (): never => {
      throw new Error('No request is served while routes are listed');
    };
    const parts = {
      auth: new AuthClient(settings),
      authenticator: DEVELOPER,
      longConnections: new LongConnections(undefined),
      database: unused,
      checkReady: unused,
      metricsText: unused,
    };
    const own = declareRoutes(settings, parts).routes.map(({ method, path, rule, credentials }) => ({
      method,
      path,
      rule: credentials ? `the ${credentials} token` : rule.text,
    }));
    const guarded = settings.rules?.map(({ methods, match, rule }) => ({
      method: methods?.join(',') ?? 'ALL',
      path: match.slice(match.indexOf('/')),
      rule: rule.text,
    }));
    const rows = guarded ? [...own, ...guarded, { method: 'ALL', path: '/**', rule: 'denyAll' }] : own;
    print(options, rows, table(rows, ['method', 'path', 'rule']));
  });

await runProgram(program);
