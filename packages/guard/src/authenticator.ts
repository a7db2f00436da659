import type { Authenticator } from './authorize.js';
import { credentialsIn } from './credentials.js';
import { asBearer } from './dpop/binding.js';
import { proofChecker } from './dpop/proof.js';
import { GuardError } from './errors.js';
import { checkedSharedOptions, type RequestOptions, type Shared } from './options.js';
import type { Principal } from './principal.js';
import type { GuardRequest } from './request.js';

type VerifyToken = (token: string) => Principal | Promise<Principal>;

/** `verify` may answer from a cache. How the token was presented is judged here, each time. */
export function tokenAuthenticator(verify: VerifyToken, shared: Shared): Authenticator {
  const { realm, headers, queryParameter } = shared;
  const checkProof = proofChecker(shared);

  async function withProof(request: GuardRequest, token: string): Promise<Principal> {
    try {
      const principal = await verify(token);
      await checkProof(request, token, principal);
      return principal;
    } catch (error) {
      throw error instanceof GuardError ? error.inAnswerTo(request, realm) : error;
    }
  }

  return {
    realm,
    authenticate(request) {
      const { scheme, token } = credentialsIn(request, headers, queryParameter);
      if (scheme === 'DPoP') return withProof(request, token);
      const found = verify(token);
      return 'then' in found ? found.then(asBearer) : asBearer(found);
    },
  };
}

/**
 * For tokens that you verify yourself. It finds the token, and holds one whose `claims` have `cnf` to its DPoP proof, as
 * a guard does. It checks nothing else: signature, expiry and audience are up to `verify`, which throws a `GuardError`.
 * @example protect(app, createAuthenticator(async (token) => principalFrom(await lookUp(token)), { realm: 'orders' }));
 */
export function createAuthenticator(verify: VerifyToken, options: RequestOptions = {}): Authenticator {
  return tokenAuthenticator(verify, checkedSharedOptions(options));
}
