const STATUS = {
  unauthorized: 401,
  invalid_token: 401,
  insufficient_scope: 403,
  access_denied: 403,
  temporarily_unavailable: 503,
} as const;

export type GuardErrorCode = keyof typeof STATUS;

/** A refusal, with the status, headers and body to answer it with. `code` is stable; `message` is for people. */
export class GuardError extends Error {
  override readonly name = 'GuardError';
  readonly code: GuardErrorCode;
  readonly status: number;
  readonly headers: Record<string, string>;
  /** Tells Koa that the message is safe to send. */
  readonly expose = true;

  constructor(code: GuardErrorCode, message: string, options: { realm?: string; cause?: unknown } = {}) {
    super(message, { cause: options.cause });
    this.code = code;
    this.status = STATUS[code];
    this.headers =
      this.status === 503 ? { 'Retry-After': '1' } : { 'WWW-Authenticate': challenge(code, message, options.realm) };
  }

  get body(): { error: GuardErrorCode; error_description: string } {
    return { error: this.code, error_description: this.message };
  }
}

function challenge(code: GuardErrorCode, message: string, realm = 'api'): string {
  const quoted = (text: string): string => `"${text.replace(/[^\x20\x21\x23-\x5b\x5d-\x7e]/g, '')}"`;
  // RFC 6750 §3.1: a request with no credentials gets no error code.
  if (code === 'unauthorized') return `Bearer realm=${quoted(realm)}`;
  return `Bearer realm=${quoted(realm)}, error="${code}", error_description=${quoted(message)}`;
}

export function invalidToken(message: string): GuardError {
  return new GuardError('invalid_token', message);
}

export function unavailable(message: string, cause?: unknown): GuardError {
  return new GuardError('temporarily_unavailable', message, { cause });
}
