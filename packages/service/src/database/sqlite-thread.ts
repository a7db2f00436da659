import { once } from 'node:events';
import { Worker } from 'node:worker_threads';

/** An idle server gives the thread's memory back. */
const IDLE_MS = 10_000;

export interface ThreadRequest {
  file: string;
  sql: string;
  bindings: readonly unknown[];
  /** Only a checkpoint needs to write. */
  readonly: boolean;
}

export type ThreadAnswer = { rows: unknown[] } | { failure: { message: string; code: string } };

/** Runs SQLite statements, which are synchronous, away from the event loop. The caller sends one at a time. */
export class SqliteThread {
  #worker: Worker | undefined;
  #idle: NodeJS.Timeout | undefined;

  async run(request: ThreadRequest): Promise<unknown[]> {
    clearTimeout(this.#idle);
    // The flags of an embedding program, such as --input-type, need not suit this file.
    this.#worker ??= new Worker(new URL('./sqlite-worker.js', import.meta.url), { execArgv: [] });
    const worker = this.#worker;
    worker.ref();
    worker.postMessage(request);
    const [answer] = (await once(worker, 'message').catch((error: unknown) => {
      this.#worker = undefined;
      throw error;
    })) as [ThreadAnswer];
    worker.unref();
    this.#idle = setTimeout(() => this.stop(), IDLE_MS).unref();
    if ('failure' in answer) throw Object.assign(new Error(answer.failure.message), { code: answer.failure.code });
    return answer.rows;
  }

  /** Call between statements. The next one starts a new thread. */
  stop(): void {
    clearTimeout(this.#idle);
    void this.#worker?.terminate();
    this.#worker = undefined;
  }
}
