import { GuardError } from './errors.js';
import type { Principal } from './principal.js';
import type { GuardRequest } from './request.js';
import type { Rule } from './rules.js';

/** Turns a request into a principal, or throws. A guard is one; wrap it to take other credentials too. */
export interface Authenticator {
  readonly realm: string;
  authenticate(request: GuardRequest): Principal | Promise<Principal>;
}

const REFUSALS = {
  insufficient_scope: 'Insufficient scope for this resource',
  access_denied: 'Access is denied',
  invalid_token: 'This resource needs a token that is bound to a key, with its DPoP proof',
};

/** Authenticates and decides. A caller who is let in without credentials has no principal. */
export async function authorize<Request>(
  authenticator: Authenticator,
  request: GuardRequest,
  rule: Rule<Request>,
  context: Request,
): Promise<Principal | undefined> {
  if (rule.isPublic) return undefined;
  const { realm } = authenticator;
  let principal: Principal;
  try {
    principal = await authenticator.authenticate(request);
  } catch (error) {
    if (!(error instanceof GuardError)) throw error;
    const { code, message, cause } = error;
    if (code === 'unauthorized' && rule.allowsAnonymous?.(context)) return undefined;
    const isDpopWanted = code === 'unauthorized' && rule.asksForDpop;
    throw (isDpopWanted ? new GuardError(code, message, { cause, challenge: 'both' }) : error).inAnswerTo(
      request,
      realm,
    );
  }
  const decision = rule.decide(principal, context);
  const verdict =
    typeof decision === 'string'
      ? decision
      : await decision.catch((cause: unknown) => {
          throw new GuardError('access_denied', REFUSALS.access_denied, { cause }).inAnswerTo(request, realm);
        });
  if (verdict === 'allow') return principal;
  const challenge = verdict === 'invalid_token' ? 'both' : 'Bearer';
  throw new GuardError(verdict, REFUSALS[verdict], { challenge }).inAnswerTo(request, realm);
}
