import { ALGORITHMS } from './algorithms.js';
import type { GuardRequest } from './request.js';

const STATUS = {
  unauthorized: 401,
  invalid_token: 401,
  invalid_dpop_proof: 401,
  insufficient_scope: 403,
  access_denied: 403,
  temporarily_unavailable: 503,
} as const;

export type GuardErrorCode = keyof typeof STATUS;

interface GuardErrorOptions {
  realm?: string | undefined;
  cause?: unknown;
  /** The scheme of `WWW-Authenticate`. Default: Bearer. With `both`, Bearer has the error and DPoP is offered. */
  challenge?: 'Bearer' | 'DPoP' | 'both' | undefined;
}

/** A refusal, with the status, headers and body to answer it with. `code` is stable; `message` is for people. */
export class GuardError extends Error {
  override readonly name = 'GuardError';
  readonly code: GuardErrorCode;
  readonly status: number;
  readonly headers: Record<string, string>;
  /** Tells Koa that the message is safe to send. */
  readonly expose = true;
  readonly #options: GuardErrorOptions;

  constructor(code: GuardErrorCode, message: string, options: GuardErrorOptions = {}) {
    super(message, { cause: options.cause });
    this.#options = options;
    this.code = code;
    this.status = STATUS[code];
    this.headers =
      this.status === 503 ? { 'Retry-After': '1' } : { 'WWW-Authenticate': challenges(code, message, options) };
  }

  /** The same refusal, whose challenge has the scheme that this request used. */
  inAnswerTo({ headers }: GuardRequest, realm = this.#options.realm): GuardError {
    const challenge = /^dpop( |$)/i.test(String(headers.authorization)) ? 'DPoP' : this.#options.challenge;
    return new GuardError(this.code, this.message, { realm, challenge, cause: this.cause });
  }

  get body(): { error: GuardErrorCode; error_description: string } {
    return { error: this.code, error_description: this.message };
  }
}

function challenges(code: GuardErrorCode, message: string, { realm = 'api', challenge }: GuardErrorOptions): string {
  const quoted = (text: string): string => `"${text.replace(/[^\x20\x21\x23-\x5b\x5d-\x7e]/g, '')}"`;
  // RFC 6750 §3.1: a request with no credentials gets no error code.
  const error = code === 'unauthorized' ? '' : `, error="${code}", error_description=${quoted(message)}`;
  const parameters = `realm=${quoted(realm)}${error}`;
  // RFC 9449 §7.1 and §7.2.
  const algs = `algs="${ALGORITHMS.join(' ')}"`;
  if (challenge === 'DPoP') return `DPoP ${parameters}, ${algs}`;
  return challenge === 'both' ? `Bearer ${parameters}, DPoP ${algs}` : `Bearer ${parameters}`;
}

export function invalidToken(message: string): GuardError {
  return new GuardError('invalid_token', message);
}

export function invalidProof(message: string): GuardError {
  return new GuardError('invalid_dpop_proof', message, { challenge: 'DPoP' });
}

export function unavailable(message: string, cause?: unknown): GuardError {
  return new GuardError('temporarily_unavailable', message, { cause });
}
