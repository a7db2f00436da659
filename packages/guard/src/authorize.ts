import type { GuardRequest } from './credentials.js';
import { GuardError } from './errors.js';
import type { Principal } from './principal.js';
import type { Rule, Verdict } from './rules.js';

/** Turns a request into a principal, or throws. A guard is one; wrap it to take other credentials too. */
export interface Authenticator {
  readonly realm: string;
  authenticate(request: GuardRequest): Principal | Promise<Principal>;
}

function inRealm(error: unknown, realm: string): unknown {
  return error instanceof GuardError ? new GuardError(error.code, error.message, { realm, cause: error.cause }) : error;
}

function enforce(verdict: Verdict, principal: Principal): Principal {
  if (verdict === 'allow') return principal;
  const isScope = verdict === 'insufficient_scope';
  throw new GuardError(verdict, isScope ? 'Insufficient scope for this resource' : 'Access is denied');
}

function judge<Request>(principal: Principal, rule: Rule<Request>, request: Request): Principal | Promise<Principal> {
  const verdict = rule.decide(principal, request);
  if (typeof verdict === 'string') return enforce(verdict, principal);
  return verdict.then(
    (late) => enforce(late, principal),
    (cause: unknown) => {
      throw new GuardError('access_denied', 'Access is denied', { cause });
    },
  );
}

/** Authenticates and decides, with no promise when the token is cached and the rule is synchronous. */
export function authorize<Request>(
  authenticator: Authenticator,
  request: GuardRequest,
  rule: Rule<Request>,
  context: Request,
): Principal | undefined | Promise<Principal> {
  if (rule.isPublic) return undefined;
  try {
    const found = authenticator.authenticate(request);
    const judged =
      found instanceof Promise ? found.then((late) => judge(late, rule, context)) : judge(found, rule, context);
    if (!(judged instanceof Promise)) return judged;
    return judged.catch((error: unknown) => {
      throw inRealm(error, authenticator.realm);
    });
  } catch (error) {
    throw inRealm(error, authenticator.realm);
  }
}
