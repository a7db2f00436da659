const STATUS_OF_KIND = {
  invalid: 400,
  unauthenticated: 401,
  'not-found': 404,
  conflict: 409,
  stale: 412,
  throttled: 429,
  unavailable: 503,
};

/** An expected failure. The message is safe to show: the HTTP edge answers with it and commands print it. */
export class Problem extends Error {
  override readonly name = 'Problem';
  readonly retryAfterSeconds: number | undefined;

  constructor(
    readonly kind: keyof typeof STATUS_OF_KIND,
    /** For programs, such as OAuth's `invalid_grant`. */
    readonly code: string,
    message: string,
    { cause, retryAfterSeconds }: { cause?: unknown; retryAfterSeconds?: number } = {},
  ) {
    super(message, { cause });
    this.retryAfterSeconds = retryAfterSeconds;
  }

  /** What the HTTP edge answers with. Code that throws a problem names only its kind. */
  get status(): number {
    return STATUS_OF_KIND[this.kind];
  }
}

export const invalid = (message: string): Problem => new Problem('invalid', 'invalid_request', message);
export const invalidGrant = (message: string): Problem => new Problem('invalid', 'invalid_grant', message);
export const notFound = (message: string): Problem => new Problem('not-found', 'not_found', message);
export const conflict = (message: string): Problem => new Problem('conflict', 'conflict', message);
export const unavailable = (message: string, cause?: unknown): Problem =>
  new Problem('unavailable', 'temporarily_unavailable', message, { cause, retryAfterSeconds: 1 });
export const throttled = (message: string, retryAfterSeconds: number): Problem =>
  new Problem('throttled', 'temporarily_unavailable', message, { retryAfterSeconds });

export const isThrottled = (error: unknown): error is Problem => error instanceof Problem && error.kind === 'throttled';

export function messageOf(error: unknown): string {
  if (error instanceof AggregateError && error.errors.length > 0) return messageOf(error.errors[0]);
  return error instanceof Error ? error.message : String(error);
}

export function codeOf(error: unknown): string {
  return typeof error === 'object' && error !== null && 'code' in error ? String(error.code) : '';
}
