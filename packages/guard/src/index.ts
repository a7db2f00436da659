export type { Authenticator } from './authorize.js';
export { type GuardRequest, tokenIn } from './credentials.js';
export { GuardError, type GuardErrorCode } from './errors.js';
export { ExpressionError, expression } from './expression.js';
export { createGuard, type Guard } from './guard.js';
export type { IssuerStatus } from './issuer/issuer.js';
export type { GuardOptions, IssuerOptions } from './options.js';
export { type ClaimMapping, type Claims, type Principal, principalFrom } from './principal.js';
export * from './rules.js';
