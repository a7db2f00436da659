import { GuardError } from '@keyturn/guard';
import { isOutage } from '../database/errors.js';
import { Problem, unavailable } from '../problem.js';

/** A failure as it is answered. Only code that handles requests makes one; all other code throws a `Problem`. */
export class HttpError extends Error {
  override readonly name = 'HttpError';

  constructor(
    readonly status: number,
    readonly code: string,
    message: string,
    readonly headers: Record<string, string> = {},
    cause?: unknown,
  ) {
    super(message, { cause });
  }
}

export function toHttpError(error: unknown): HttpError {
  if (error instanceof HttpError) return error;
  if (error instanceof Problem) {
    const { status, code, message, retryAfterSeconds, cause } = error;
    return new HttpError(
      status,
      code,
      message,
      retryAfterSeconds ? { 'Retry-After': `${retryAfterSeconds}` } : {},
      cause,
    );
  }
  if (error instanceof GuardError)
    return new HttpError(error.status, error.code, error.message, error.headers, error.cause);
  if (isOutage(error)) return toHttpError(unavailable('The database is unavailable', error));
  return new HttpError(500, 'server_error', 'Internal server error', {}, error);
}
