export { ALGORITHMS as DPOP_ALGORITHMS } from './algorithms.js';
export { createAuthenticator } from './authenticator.js';
export type { Authenticator } from './authorize.js';
export type { Claims } from './claims.js';
export { tokenIn } from './credentials.js';
export type { ReplayStore } from './dpop/replay-memory.js';
export { GuardError, type GuardErrorCode } from './errors.js';
export { ExpressionError, expression } from './expression.js';
export { createGuard, type Guard } from './guard.js';
export type { IssuerStatus } from './issuer/status.js';
export type { GuardOptions, IssuerOptions, RequestOptions } from './options.js';
export { type ClaimMapping, type Principal, principalFrom } from './principal.js';
export type { GuardRequest } from './request.js';
export {
  allOf,
  anyOf,
  authenticated,
  authority,
  boundToken,
  client,
  clientItself,
  denyAll,
  not,
  permitAll,
  type Rule,
  role,
  scope,
  secondFactor,
  user,
  type Verdict,
  when,
} from './rules.js';
