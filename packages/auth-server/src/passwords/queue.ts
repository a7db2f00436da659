import { availableParallelism } from 'node:os';
import { unavailable } from '@keyturn/service/problem';

const OVERLOAD_MS = 100;

/** Hashing shares libuv's pool with signing and DNS, so two of its threads are always left to them. */
export function hashConcurrency(workers = 1): number {
  const threads = Number(process.env.UV_THREADPOOL_SIZE) || 4;
  return Math.max(1, Math.min(Math.ceil(availableParallelism() / workers), threads - 2));
}

export class HashQueue {
  #running = 0;
  #refusedAtMs = Number.NEGATIVE_INFINITY;
  readonly #waiting: (() => void)[] = [];

  constructor(
    readonly concurrency: number,
    private readonly maxWaiting: number,
  ) {}

  get depth(): number {
    return this.#running + this.#waiting.length;
  }

  requireRoom(): void {
    if (this.#waiting.length < this.maxWaiting) return;
    this.#refusedAtMs = performance.now();
    throw unavailable('Too many sign-ins are waiting; try again shortly');
  }

  async run<Result>(work: () => Promise<Result>): Promise<Result> {
    this.requireRoom();
    await new Promise<void>((resolve) => {
      this.#waiting.push(resolve);
      this.#startNext();
    });
    try {
      return await work();
    } finally {
      this.#running--;
      this.#startNext();
    }
  }

  /** While sign-ins are being refused, one core is left to the requests of those who are signed in. */
  #startNext(): void {
    const isOverloaded = performance.now() - this.#refusedAtMs < OVERLOAD_MS;
    const most = Math.max(1, this.concurrency - Number(isOverloaded));
    for (; this.#running < most && this.#waiting.length > 0; this.#running++) this.#waiting.shift()?.();
  }
}
