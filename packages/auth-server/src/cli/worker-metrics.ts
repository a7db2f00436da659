// prom-client's own exchange waits for a worker that is starting or has died, and forgets what a dead one had counted.
import cluster, { type Worker } from 'node:cluster';
import { logMetrics } from '@keyturn/service/metrics';
import { AggregatorRegistry, Registry } from 'prom-client';
import type { Metrics } from '../http/metrics.js';

/** After this, a worker's last report stands in for a new one. */
const REPORT_TIMEOUT_MS = 1000;

type Report = Awaited<ReturnType<Registry['getMetricsAsJSON']>>;
type ToPrimary = { type: 'keyturn:scrape' } | { type: 'keyturn:report'; report: Report };
type ToWorker = { type: 'keyturn:report-wanted' } | { type: 'keyturn:scraped'; text: string };

/** In a worker: asks the primary, which asks every worker. */
export function metricsOfAllWorkers({ registry }: Metrics): () => Promise<string> {
  // A send fails only when the primary is gone, and that ends this worker anyway.
  const send = (message: ToPrimary): unknown => process.send?.(message, undefined, undefined, () => {});
  const sendReport = (report: Report): unknown => send({ type: 'keyturn:report', report });
  const waiting: ((text: string) => void)[] = [];
  process.on('message', (message: ToWorker) => {
    // If a gauge cannot be read, the last report stands.
    if (message.type === 'keyturn:report-wanted') registry.getMetricsAsJSON().then(sendReport, () => {});
    if (message.type === 'keyturn:scraped') waiting.shift()?.(message.text);
  });
  // The first report tells the primary that this worker can be asked.
  sendReport([]);
  return () =>
    new Promise((resolve) => {
      waiting.push(resolve);
      send({ type: 'keyturn:scrape' });
    });
}

/** In the primary. Each worker's last report stays in the sum for good, less its gauges, so no counter ever falls. */
export function gatherWorkerMetrics(): void {
  const own = new Registry();
  logMetrics(own);
  const living = new Map<Worker, { report: Report; waiting: Set<() => void> }>();
  let ofTheDead: Report = [];
  // Scrapes and deaths take turns, so that each sum has every worker once, and none is older than the one before.
  let turn = Promise.resolve();
  const inTurn = (work: () => Promise<void>): void => {
    turn = turn.then(work);
  };

  function ask(worker: Worker, waiting: Set<() => void>): Promise<void> {
    return new Promise((resolve) => {
      const done = (): void => {
        clearTimeout(timeout);
        waiting.delete(done);
        resolve();
      };
      const timeout = setTimeout(done, REPORT_TIMEOUT_MS);
      waiting.add(done);
      worker.send({ type: 'keyturn:report-wanted' } satisfies ToWorker, (error) => error && done());
    });
  }

  async function scrape(asker: Worker): Promise<void> {
    await Promise.all([...living].map(([worker, { waiting }]) => ask(worker, waiting)));
    inTurn(async () => {
      const reports = [...living.values()].map(({ report }) => report);
      const text = await AggregatorRegistry.aggregate([...reports, ofTheDead, await own.getMetricsAsJSON()]).metrics();
      asker.send({ type: 'keyturn:scraped', text } satisfies ToWorker, () => {});
    });
  }

  cluster.on('message', (worker, message: ToPrimary) => {
    if (message.type === 'keyturn:scrape') void scrape(worker);
    if (message.type !== 'keyturn:report' || worker.isDead()) return;
    const { waiting = new Set<() => void>() } = living.get(worker) ?? {};
    living.set(worker, { report: message.report, waiting });
    for (const done of waiting) done();
  });
  cluster.on('exit', (worker) =>
    inTurn(async () => {
      const { report = [], waiting = [] } = living.get(worker) ?? {};
      const counted = report.filter(({ type }) => String(type) !== 'gauge');
      ofTheDead = await AggregatorRegistry.aggregate([ofTheDead, counted]).getMetricsAsJSON();
      living.delete(worker);
      for (const done of waiting) done();
    }),
  );
}
