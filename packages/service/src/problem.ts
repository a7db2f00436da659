/** An expected failure. The message is safe to show: HTTP answers with it and commands print it. */
export class Problem extends Error {
  override readonly name = 'Problem';

  constructor(
    readonly status: number,
    readonly code: string,
    message: string,
    readonly headers: Record<string, string> = {},
    cause?: unknown,
  ) {
    // Where it was thrown is of no use, and finding that out would be much of the cost of refusing a flood.
    const { stackTraceLimit } = Error;
    Error.stackTraceLimit = 0;
    super(message, { cause });
    Error.stackTraceLimit = stackTraceLimit;
  }
}

export const invalid = (message: string): Problem => new Problem(400, 'invalid_request', message);
export const notFound = (message: string): Problem => new Problem(404, 'not_found', message);
export const conflict = (message: string): Problem => new Problem(409, 'conflict', message);
export const unavailable = (message: string, cause?: unknown): Problem =>
  new Problem(503, 'temporarily_unavailable', message, { 'Retry-After': '1' }, cause);

export function messageOf(error: unknown): string {
  if (error instanceof AggregateError && error.errors.length > 0) return messageOf(error.errors[0]);
  return error instanceof Error ? error.message : String(error);
}

export function codeOf(error: unknown): string {
  return typeof error === 'object' && error !== null && 'code' in error ? String(error.code) : '';
}
