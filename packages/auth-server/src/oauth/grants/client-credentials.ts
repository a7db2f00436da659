import type { TokenIssuer, TokenResponse } from '../../tokens/issuer.js';
import { requestedScopes } from '../../tokens/scopes.js';
import type { ClientRequest } from '../request.js';

/** RFC 6749 §4.4 */
export function clientCredentialsGrant(
  { issuer }: { issuer: TokenIssuer },
  { client, parameters }: ClientRequest,
): Promise<TokenResponse> {
  return issuer.tokens({ client, scopes: requestedScopes(parameters.scope, client.scopes) });
}
