import { Problem } from '@keyturn/service/problem';
import { REFUSALS, type SignIn } from '../../sign-in/sign-in.js';
import type { TokenIssuer, TokenResponse } from '../../tokens/issuer.js';
import { requestedScopes } from '../../tokens/scopes.js';
import { type ClientRequest, invalidGrant, required } from '../request.js';

/** RFC 6749 §4.3, with `otp` for a user who has a second factor. */
export async function passwordGrant(
  { signIn, issuer }: { signIn: SignIn; issuer: TokenIssuer },
  { client, parameters, address }: ClientRequest,
): Promise<TokenResponse> {
  const scopes = requestedScopes(parameters.scope, client.scopes);
  const origin = { address, via: `client:${client.id}` };
  const result = await signIn.withPassword(
    required(parameters, 'username'),
    required(parameters, 'password'),
    parameters.otp,
    origin,
  );
  if (result.outcome === 'accepted') return issuer.forUser({ client, scopes, user: result.user, amr: result.amr });
  const message = REFUSALS[result.reason];
  throw result.reason === 'code-needed' ? new Problem('invalid', 'mfa_required', message) : invalidGrant(message);
}
