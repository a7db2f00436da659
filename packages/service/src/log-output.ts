import { constants, fstatSync, openSync, writeSync } from 'node:fs';
import { codeOf } from './problem.js';

/** About 5,000 lines. */
const MAX_WAITING_BYTES = 1024 * 1024;
/** A pipe takes up to 4,096 bytes in one piece, so processes that share it do not cut each other's lines. */
const BATCH_LENGTH = 2048;
const FLUSH_MS = 100;
/** How long an exit waits for a reader that takes nothing. */
const EXIT_PATIENCE_MS = 2000;

/**
 * A descriptor whose writes fail, and do not wait, when the reader is behind. Node has put a pipe or a socket in that
 * mode, but not a terminal, and any process that shares a pipe can take it out again. Linux can open both anew.
 */
function nonBlockingDescriptor({ fd, isTTY }: typeof process.stdout | typeof process.stderr): number {
  try {
    if (!isTTY && !fstatSync(fd).isFIFO()) return fd;
    return openSync(`/proc/self/fd/${fd}`, constants.O_WRONLY | constants.O_NONBLOCK | constants.O_NOCTTY);
  } catch {
    return fd;
  }
}

/**
 * Writes lines in batches, and never waits for the reader. What it cannot take waits in memory, whether it is slow,
 * gone, or a full disk. Past a bound, new lines are dropped and counted.
 *
 * pino's own destination either sleeps until the reader is back, or loses what it is writing when the process exits.
 */
export class LogOutput {
  droppedLines = 0;
  /** Called when there is room again, so that a line about the gap stands where the gap is. */
  onGapEnd: ((dropped: number) => void) | undefined;
  readonly #fd: number;
  readonly #waiting: Buffer[] = [];
  #waitingBytes = 0;
  #batch = '';
  #gap = 0;

  constructor(stream: typeof process.stdout | typeof process.stderr) {
    this.#fd = nonBlockingDescriptor(stream);
    setInterval(() => this.#flush(), FLUSH_MS).unref();
    process.once('exit', () => this.#drain());
  }

  get isBackedUp(): boolean {
    return this.#gap > 0 || this.#waitingBytes > 0;
  }

  write(line: string): void {
    if (this.#gap > 0 || this.#waitingBytes >= MAX_WAITING_BYTES) {
      this.#gap++;
      this.droppedLines++;
      return;
    }
    this.#batch += line;
    if (this.#batch.length >= BATCH_LENGTH) this.#flush();
  }

  /** Writes what the reader will take. Returns the code of the error that stopped it. */
  #flush(): string | undefined {
    if (this.#batch !== '') {
      const bytes = Buffer.from(this.#batch);
      this.#waiting.push(bytes);
      this.#waitingBytes += bytes.length;
      this.#batch = '';
    }
    const failure = this.#writeWaiting();
    if (this.#gap > 0 && this.#waitingBytes < MAX_WAITING_BYTES / 2) {
      const dropped = this.#gap;
      this.#gap = 0;
      this.onGapEnd?.(dropped);
    }
    return failure;
  }

  #writeWaiting(): string | undefined {
    try {
      for (let bytes = this.#waiting[0]; bytes; bytes = this.#waiting[0]) {
        const written = writeSync(this.#fd, bytes);
        this.#waitingBytes -= written;
        if (written < bytes.length) this.#waiting[0] = bytes.subarray(written);
        else this.#waiting.shift();
      }
      return undefined;
    } catch (error) {
      return codeOf(error);
    }
  }

  /** The event loop has stopped, so this sleeps between tries. */
  #drain(): void {
    const never = new Int32Array(new SharedArrayBuffer(4));
    let progressAtMs = performance.now();
    while (this.#batch !== '' || this.#waitingBytes > 0) {
      const before = this.#waitingBytes;
      const failure = this.#flush();
      if (this.#waitingBytes !== before) progressAtMs = performance.now();
      if (failure === undefined) continue;
      if (failure !== 'EAGAIN' || performance.now() - progressAtMs > EXIT_PATIENCE_MS) return;
      Atomics.wait(never, 0, 0, 2);
    }
  }
}
