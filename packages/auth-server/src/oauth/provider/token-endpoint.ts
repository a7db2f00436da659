import { Problem } from '@keyturn/service/problem';
import type { Client } from '../../clients/client.js';
import type { ClientSecrets } from '../../sign-in/client-secrets.js';
import type { TokenResponse } from '../../tokens/issuer.js';
import { invalidClient, noClientCredentials } from '../client-authentication.js';
import { GRANT_PARAMETERS } from '../grants/all.js';
import type { ClientCall } from '../request.js';
import type { Exchange, ProviderHost } from './host.js';
import type { RequestState } from './state.js';

/** Others are ignored (RFC 6749 §3.2). Passed on, a thousand of them would make the provider drop the rest. */
const TOKEN_PARAMETERS = ['grant_type', 'client_id', 'client_secret', ...GRANT_PARAMETERS];

export type TokenOutcome = ({ response: TokenResponse } | { failure: unknown }) & {
  /** Only if it was authenticated. */
  client: Client | undefined;
};

/** The released answers for a client that the provider does not accept. */
async function clientFailure(
  failure: unknown,
  call: ClientCall,
  state: RequestState,
  clientSecrets: ClientSecrets,
): Promise<unknown> {
  const { parameters, secretSpellings, address } = call;
  if (!parameters.client_id) return noClientCredentials();
  if (!(failure instanceof Problem) || failure.kind !== 'unauthenticated') return failure;
  // The provider compares no secret for an unknown or public client. That guess is throttled and logged all the same.
  if (secretSpellings.length > 0 && state.isSecretRight === undefined)
    await clientSecrets.verify(parameters.client_id, state.client, secretSpellings, address);
  return invalidClient();
}

/** Takes a token request through the provider. */
export async function requestTokens(
  host: ProviderHost,
  clientSecrets: ClientSecrets,
  exchange: Exchange,
  call: ClientCall,
): Promise<TokenOutcome> {
  const state: RequestState = { call };
  const form = Object.fromEntries(TOKEN_PARAMETERS.map((name) => [name, call.parameters[name]]));
  try {
    const { body } = await host.run(exchange, { form }, state);
    return { response: body as TokenResponse, client: state.client };
  } catch (failure) {
    const isPublic = state.client?.secretHash === null && call.secretSpellings.length === 0;
    if (isPublic || state.isSecretRight) return { failure, client: state.client };
    return { failure: await clientFailure(failure, call, state, clientSecrets), client: undefined };
  }
}
