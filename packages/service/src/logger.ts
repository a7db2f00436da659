import { type Logger, pino, stdTimeFunctions } from 'pino';
import { LogOutput } from './log-output.js';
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

const outputs: { stdout?: LogOutput; stderr?: LogOutput } = {};

/** One for each stream, so a program that starts many servers collects no timers. */
export function logOutput(name: 'stdout' | 'stderr'): LogOutput {
  outputs[name] ??= new LogOutput(process[name]);
  return outputs[name];
}

export const droppedLogLines = (): number => (outputs.stdout?.droppedLines ?? 0) + (outputs.stderr?.droppedLines ?? 0);

/** JSON lines on stdout. */
export function createLogger(name: string, level: string): Logger {
  const output = logOutput('stdout');
  const serializers = { err: (error: unknown) => serializeError(error) };
  const options = { name, level, timestamp: stdTimeFunctions.isoTime, base: { pid: process.pid }, serializers };
  const logger = pino(options, output);
  // Whatever the level: a log must not look whole when it is not.
  output.onGapEnd ??= (dropped) =>
    logger.child({}, { level: 'warn' }).warn({ dropped }, 'log lines were dropped, because the output took no more');
  return logger;
}
