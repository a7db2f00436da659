import type { ClientSecrets } from '../../sign-in/client-secrets.js';
import type { TokenResponse } from '../../tokens/issuer.js';
import { GRANT_PARAMETERS } from '../grants/all.js';
import type { ClientCall } from '../request.js';
import { type CallOutcome, callProvider, formOf } from './client-calls.js';
import type { Exchange, ProviderHost } from './host.js';

const TOKEN_PARAMETERS = ['grant_type', ...GRANT_PARAMETERS];

/** Takes a token request through the provider. */
export function requestTokens(
  host: ProviderHost,
  clientSecrets: ClientSecrets,
  exchange: Exchange,
  call: ClientCall,
): Promise<CallOutcome<TokenResponse>> {
  return callProvider(clientSecrets, call, async (state) => {
    const { body } = await host.run(exchange, { form: formOf(call, TOKEN_PARAMETERS) }, state);
    return body as TokenResponse;
  });
}
