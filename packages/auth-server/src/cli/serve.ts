import cluster from 'node:cluster';
import { print } from '@keyturn/service/cli/output';
import { serveUntilSignal } from '@keyturn/service/cli/run';
import { warnBeforeServing } from '@keyturn/service/settings/variable-warnings';
import type { Command } from 'commander';
import { removeDemo } from '../demo.js';
import { readSettings, unknownVariables } from '../settings.js';
import { count, type JsonOption, withServices } from './command.js';

export function addServeCommands(program: Command): void {
  program
    .command('serve')
    .description('run the server')
    .option('--demo', 'load the demo users and clients, whose credentials are public')
    .option('--workers <n>', 'processes to run; one for each core uses them all', count, 1)
    .action(async ({ demo, workers }: { demo?: boolean; workers: number }) => {
      // The primary has warned for all workers.
      const unknown = workers > 1 && cluster.isWorker ? [] : unknownVariables(process.env);
      const settings = await warnBeforeServing('keyturn', readSettings(process.env, demo), unknown);
      if (workers > 1 && cluster.isPrimary) return (await import('./workers.js')).superviseWorkers(workers, settings);
      const allMetrics = workers > 1 ? (await import('./worker-metrics.js')).metricsOfAllWorkers : undefined;
      const { serve } = await import('../server.js');
      serveUntilSignal(await serve(settings, { workers, allMetrics }));
    });

  program
    .command('demo')
    .description('the demo data')
    .command('remove')
    .description('remove the users and clients that still have public credentials')
    .action((options: JsonOption) =>
      withServices(async (_services, audited) => {
        const removed = await removeDemo(audited);
        print(options, { removed }, removed.length > 0 ? `Removed ${removed.join(', ')}.` : 'There is no demo data.');
      }),
    );
}
