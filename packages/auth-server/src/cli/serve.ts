import cluster from 'node:cluster';
import { print } from '@keyturn/service/cli/output';
import { serveUntilSignal } from '@keyturn/service/cli/run';
import type { Command } from 'commander';
import { removeDemo } from '../demo.js';
import { readSettings } from '../settings.js';
import { count, type JsonOption, withServices } from './command.js';

export function addServeCommands(program: Command): void {
  program
    .command('serve')
    .description('run the server')
    .option('--demo', 'load the demo users and clients, whose credentials are public')
    .option('--workers <n>', 'processes to run; one for each core uses them all', count, 1)
    .action(async ({ demo, workers }: { demo?: boolean; workers: number }) => {
      const settings = await readSettings(process.env, demo);
      const clustered = workers > 1 ? await import('./workers.js') : undefined;
      if (clustered && cluster.isPrimary) return clustered.superviseWorkers(workers, settings);
      const { serve } = await import('../server.js');
      serveUntilSignal(await serve(settings, { workers, allMetrics: clustered?.metricsOfAllWorkers }));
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
