import cluster, { type Worker } from 'node:cluster';
import { createLogger } from '@keyturn/service/logger';
import { unavailable } from '@keyturn/service/problem';
import { AggregatorRegistry } from 'prom-client';
import type { Metrics } from '../http/metrics.js';
import type { Settings } from '../settings.js';

const ASK = 'keyturn:metrics';
const RESTART_DELAY_MS = 500;

// In a worker, making one is what lets it answer the primary's requests for metrics.
const aggregator = new AggregatorRegistry();

/** In a worker: asks the primary, which asks every worker. */
export function metricsOfAllWorkers({ registry }: Metrics): () => Promise<string> {
  AggregatorRegistry.setRegistries([registry]);
  const waiting: ((text: string | undefined) => void)[] = [];
  process.on(
    'message',
    (message: { type?: string; text?: string }) => message.type === ASK && waiting.shift()?.(message.text),
  );
  return () =>
    new Promise((resolve, reject) => {
      waiting.push((text) =>
        text === undefined ? reject(unavailable('A worker did not report its metrics')) : resolve(text),
      );
      process.send?.({ type: ASK });
    });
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
  cluster.on('message', async (worker, message: { type?: string }) => {
    if (message.type === ASK)
      worker.send({ type: ASK, text: await aggregator.clusterMetrics().catch(() => undefined) });
  });
  const stop = (): void => {
    state = 'stopping';
    signalAll('SIGTERM');
  };
  process.on('SIGINT', stop).on('SIGTERM', stop).on('SIGHUP', signalAll);
}
