import { GuardError } from './errors.js';
import type { GuardRequest } from './request.js';

const BEARER = /^bearer(?: +|$)/i;
const DPOP = /^dpop(?: +|$)/i;

export interface Credentials {
  scheme: 'Bearer' | 'DPoP';
  token: string;
}

const missing = (): GuardError =>
  new GuardError('unauthorized', 'Full authentication is required to access this resource');

/** Only `Authorization` can have the DPoP scheme. A token from anywhere else is a bearer token. */
export function credentialsIn(request: GuardRequest, headers: readonly string[], queryParameter: boolean): Credentials {
  for (const name of headers) {
    const value = request.headers[name];
    if (typeof value !== 'string' || value === '') continue;
    if (name !== 'authorization' || BEARER.test(value)) return { scheme: 'Bearer', token: value.replace(BEARER, '') };
    if (DPOP.test(value)) return { scheme: 'DPoP', token: value.replace(DPOP, '') };
  }
  const token = queryParameter && new URLSearchParams(request.url?.split('?')[1]).get('access_token');
  if (token) return { scheme: 'Bearer', token };
  throw missing();
}

/**
 * The request's bearer token. `Authorization` needs the Bearer scheme; in any other header it is optional. It never
 * gives a token that came under the DPoP scheme, which is worth nothing apart from its proof.
 */
export function tokenIn(request: GuardRequest, headers: readonly string[], queryParameter = false): string {
  const { scheme, token } = credentialsIn(request, headers, queryParameter);
  if (scheme === 'Bearer') return token;
  const others = headers.filter((name) => name !== 'authorization');
  return tokenIn(request, others, queryParameter);
}
