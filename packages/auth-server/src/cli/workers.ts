import cluster, { type Worker } from 'node:cluster';
import { createInterface } from 'node:readline';
import { createLogger, logOutput } from '@keyturn/service/logger';
import type { Settings } from '../settings.js';
import { gatherWorkerMetrics } from './worker-metrics.js';

const RESTART_DELAY_MS = 500;

/**
 * Only the primary writes to the real outputs. Workers that shared them could cut each other's lines, and the start of
 * one would put them in blocking mode for all.
 */
function relayOutput(worker: Worker): void {
  for (const name of ['stdout', 'stderr'] as const) {
    const input = worker.process[name];
    if (input) createInterface({ input }).on('line', (line) => logOutput(name).write(`${line}\n`));
  }
}

/** The first worker starts alone, so that a wrong setting is reported once and ends the whole. */
export function superviseWorkers(count: number, settings: Settings): void {
  const logger = createLogger('keyturn', settings.logLevel);
  let state: 'starting' | 'running' | 'stopping' = 'starting';
  const signalAll = (signal: NodeJS.Signals): void => {
    for (const worker of Object.values(cluster.workers ?? {})) worker?.process.kill(signal);
  };
  const fork = (): Worker | undefined =>
    state === 'stopping'
      ? undefined
      : cluster.fork().on('error', (err) => logger.warn({ err }, 'lost touch with a worker'));

  cluster.setupPrimary({ stdio: ['inherit', 'pipe', 'pipe', 'ipc'] });
  cluster.on('fork', relayOutput);
  gatherWorkerMetrics();
  fork()?.once('listening', () => {
    if (state === 'starting') state = 'running';
    for (let started = 1; started < count; started++) fork();
  });
  cluster.on('exit', (worker, code, signal) => {
    if (state === 'starting') process.exitCode = 1;
    if (state !== 'running') return;
    logger.error({ worker: worker.process.pid, code, signal }, 'a worker died; starting another');
    setTimeout(fork, RESTART_DELAY_MS);
  });
  const stop = (): void => {
    state = 'stopping';
    signalAll('SIGTERM');
  };
  process.on('SIGINT', stop).on('SIGTERM', stop).on('SIGHUP', signalAll);
}
