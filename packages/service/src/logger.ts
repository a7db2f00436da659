import { type DestinationStream, destination, type Logger, pino, stdTimeFunctions } from 'pino';
import { codeOf, messageOf } from './problem.js';

export type { Logger };

/** Only these fields: drivers attach queries, rows and requests to their errors. */
function serializeError(error: unknown, depth = 0): object {
  const cause = error instanceof Error && error.cause && depth < 3 ? serializeError(error.cause, depth + 1) : undefined;
  return {
    message: messageOf(error),
    code: codeOf(error),
    stack: error instanceof Error ? error.stack : undefined,
    cause,
  };
}

let stdout: DestinationStream | undefined;

/** Written in batches at most 100 ms apart, and on exit. */
function openStdout(): DestinationStream {
  const stream = destination({ dest: 1, sync: true, minLength: 2048 });
  // A closed pipe or a full disk under the log must not stop the server.
  stream.on('error', () => {});
  setInterval(() => stream.flush(), 100).unref();
  process.once('exit', () => stream.flush());
  return stream;
}

/** JSON lines on stdout. All loggers share one stream, so a program that starts many servers collects no timers. */
export function createLogger(name: string, level: string): Logger {
  stdout ??= openStdout();
  const serializers = { err: (error: unknown) => serializeError(error) };
  return pino({ name, level, timestamp: stdTimeFunctions.isoTime, base: { pid: process.pid }, serializers }, stdout);
}
