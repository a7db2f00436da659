import { Counter, Gauge, Histogram, type Registry } from 'prom-client';
import { droppedLogLines } from './logger.js';

export function gauge(
  registry: Registry,
  name: string,
  help: string,
  read: () => number,
  aggregator: 'sum' | 'max' = 'max',
): void {
  new Gauge({
    name,
    help,
    aggregator,
    registers: [registry],
    collect() {
      this.set(read());
    },
  });
}

export function logMetrics(registry: Registry): void {
  new Counter({
    name: 'keyturn_log_lines_dropped_total',
    help: 'Log lines that were dropped, because the output took no more',
    registers: [registry],
    collect() {
      this.reset();
      this.inc(droppedLogLines());
    },
  });
}

/** The metrics of every server. Returns what to call for each request; `route` must come from a fixed set. */
export function httpMetrics(registry: Registry): (route: string, status: number, seconds: number) => void {
  const registers = [registry];
  const labelNames = ['route', 'status'] as const;
  const latency = new Histogram({
    name: 'keyturn_http_request_duration_seconds',
    help: 'Time to answer, by route and status',
    buckets: [0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10],
    labelNames,
    registers,
  });
  const denials = new Counter({
    name: 'keyturn_denials_total',
    help: '401 and 403 answers, by route',
    labelNames,
    registers,
  });
  gauge(registry, 'process_resident_memory_bytes', 'Resident memory', () => process.memoryUsage.rss(), 'sum');
  logMetrics(registry);
  return (route, status, seconds) => {
    latency.observe({ route, status }, seconds);
    if (status === 401 || status === 403) denials.inc({ route, status });
  };
}
