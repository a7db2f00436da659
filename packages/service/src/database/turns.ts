/** Runs tasks in the order of their arrival, at most `width` at a time. */
export class Turns {
  readonly #waiting: (() => void)[] = [];
  #running = 0;

  constructor(private readonly width: number) {}

  get waiting(): number {
    return this.#waiting.length;
  }

  async take<Result>(task: () => Promise<Result>): Promise<Result> {
    if (this.#running < this.width) this.#running++;
    else await new Promise<void>((resolve) => this.#waiting.push(resolve));
    try {
      return await task();
    } finally {
      const next = this.#waiting.shift();
      if (next) next();
      else this.#running--;
    }
  }
}
