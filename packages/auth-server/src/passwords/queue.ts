import { availableParallelism } from 'node:os';
import { unavailable } from '@keyturn/service/problem';

/** Hashing shares libuv's pool with signing and DNS, so two of its threads are always left to them. */
export function hashConcurrency(workers = 1): number {
  const threads = Number(process.env.UV_THREADPOOL_SIZE) || 4;
  return Math.max(1, Math.min(Math.ceil(availableParallelism() / workers), threads - 2));
}

export class HashQueue {
  #running = 0;
  readonly #waiting: (() => void)[] = [];

  constructor(
    readonly concurrency: number,
    private readonly maxWaiting: number,
  ) {}

  get depth(): number {
    return this.#running + this.#waiting.length;
  }

  requireRoom(): void {
    if (this.#waiting.length >= this.maxWaiting) throw unavailable('Too many sign-ins are waiting; try again shortly');
  }

  async run<Result>(work: () => Promise<Result>): Promise<Result> {
    if (this.#running < this.concurrency) this.#running++;
    else {
      this.requireRoom();
      await new Promise<void>((resolve) => this.#waiting.push(resolve));
    }
    try {
      return await work();
    } finally {
      const next = this.#waiting.shift();
      if (next) next();
      else this.#running--;
    }
  }
}
