import { availableParallelism } from 'node:os';
import { unavailable } from '@keyturn/service/problem';

const GROUP_MS = 60;
const OVERLOAD_MS = 100;

/** Hashing shares libuv's pool with signing and DNS, so two of its threads are always left to them. */
export function hashConcurrency(workers = 1): number {
  const threads = Number(process.env.UV_THREADPOOL_SIZE) || 4;
  return Math.max(1, Math.min(Math.ceil(availableParallelism() / workers), threads - 2));
}

export class HashQueue {
  #running = 0;
  #refusedAtMs = Number.NEGATIVE_INFINITY;
  #groupTimer: NodeJS.Timeout | undefined;
  readonly #waiting: (() => void)[] = [];
  readonly #finished: (() => void)[] = [];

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
      await this.#withOthers();
    }
  }

  /** While sign-ins are being refused, one core is left to the requests of those who are signed in. */
  #startNext(): void {
    const isOverloaded = performance.now() - this.#refusedAtMs < OVERLOAD_MS;
    const most = Math.max(1, this.concurrency - Number(isOverloaded));
    for (; this.#running < most && this.#waiting.length > 0; this.#running++) this.#waiting.shift()?.();
  }

  /**
   * Each hash empties the CPU's caches, which makes the rest of a sign-in several times dearer. So while there is a
   * backlog, results go on in groups, which also share a commit.
   */
  #withOthers(): Promise<void> {
    const release = (): void => {
      clearTimeout(this.#groupTimer);
      this.#groupTimer = undefined;
      for (const resolve of this.#finished.splice(0)) resolve();
    };
    return new Promise((resolve) => {
      this.#finished.push(resolve);
      if (this.#waiting.length === 0) release();
      else this.#groupTimer ??= setTimeout(release, GROUP_MS);
    });
  }
}
