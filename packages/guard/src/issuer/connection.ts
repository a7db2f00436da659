import { setTimeout as sleep } from 'node:timers/promises';
import { isRecord } from '../claims.js';
import type { IssuerOptions, Shared } from '../options.js';

const TIMEOUT_MS = 4_000;

export interface Answer {
  status: number;
  headers: Headers;
  body: Record<string, unknown>;
}

/** Every request to one issuer: bounded in time, never redirected, and ended by `close`. */
export class Connection {
  readonly #pending = new Set<AbortController>();
  closed = false;

  constructor(
    private readonly options: IssuerOptions,
    private readonly shared: Shared,
  ) {}

  async request(url: string, init: RequestInit = {}, waitMs = 0): Promise<Answer> {
    if (this.closed) throw new Error('The guard is closed');
    const { issuer, internalUrl } = this.options;
    const base = issuer.replace(/\/$/, '');
    const target = internalUrl && url.startsWith(base) ? internalUrl.replace(/\/$/, '') + url.slice(base.length) : url;
    const abort = new AbortController();
    const timer = setTimeout(() => abort.abort(new Error(`${issuer} did not answer in time`)), TIMEOUT_MS + waitMs);
    this.#pending.add(abort);
    try {
      // With redirect: 'error', Node's fetch can lose the signal to the garbage collector, and wait on a stalled body.
      const response = await this.shared.fetch(target, { ...init, redirect: 'manual', signal: abort.signal });
      const { status, headers } = response;
      const text = await response.text();
      if (status !== 200) return { status, headers, body: {} };
      const body: unknown = JSON.parse(text);
      if (!isRecord(body)) throw new Error(`${url} did not answer with a JSON object`);
      return { status, headers, body };
    } finally {
      clearTimeout(timer);
      this.#pending.delete(abort);
    }
  }

  /** Runs `step` until closed. It returns the pause before the next run; a failure is retried in under a second. */
  async repeat(step: () => Promise<number>): Promise<void> {
    let failing = false;
    while (!this.closed) {
      let pauseMs = 250 + Math.random() * 500;
      try {
        pauseMs = await step();
        failing = false;
      } catch (error) {
        if (!failing && !this.closed) this.shared.onError(error instanceof Error ? error : new Error(String(error)));
        failing = true;
      }
      if (pauseMs > 0) await sleep(pauseMs, undefined, { ref: false });
    }
  }

  close(): void {
    this.closed = true;
    for (const abort of this.#pending) abort.abort();
  }
}
