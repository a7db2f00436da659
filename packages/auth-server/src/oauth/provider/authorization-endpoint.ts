import type { Parameters } from '@keyturn/service/form';
import { decodeJwt, decodeProtectedHeader } from 'jose';
import { errors, type KoaContextWithOIDC } from 'oidc-provider';
import type { ClientCache } from '../../clients/cache.js';
import type { KeyCache } from '../../keys/cache.js';
import { scopesAskedInBrowser } from '../../tokens/scopes.js';
import type { ClientCall } from '../request.js';
import type { Exchange, ProviderHost } from './host.js';
import { HINTED_USER } from './prompts.js';
import type { RequestState } from './state.js';

const PUSHED_REQUEST_URN = 'urn:ietf:params:oauth:request_uri:';

export type AuthorizationRequest = Pick<ClientCall, 'parameters' | 'targets'>;

export interface AuthorizeServices {
  settings: { issuer: string };
  clients: ClientCache;
  keys: KeyCache;
}

function decodeHint(hint = ''): { kid?: string | undefined; iss?: string | undefined; sub?: unknown } {
  try {
    const { iss, sub } = decodeJwt(hint);
    return { kid: decodeProtectedHeader(hint).kid, iss, sub };
  } catch {
    return {};
  }
}

/** An authorization request as the provider is to see it, whether it came from a browser, was pushed, or is a device's. */
export async function prepareRequest(
  { settings, clients, keys }: AuthorizeServices,
  { parameters, targets }: AuthorizationRequest,
): Promise<{ parameters: Parameters; state: RequestState }> {
  const client = await clients.find(parameters.client_id ?? '');
  const askedScopes = scopesAskedInBrowser(parameters.scope, client ?? { scopes: [], anyScope: false });

  const { kid = '', iss, sub } = decodeHint(parameters.id_token_hint);
  const key = keys.ring.verifiers.get(kid);
  const hintedUser = typeof sub === 'string' && sub !== '' ? sub : undefined;
  // An app may keep an ID token long after its key has left the ring. A hint only narrows whom the answer may be
  // about, so such a one is followed unverified, and a rotation fails no sign-in.
  const isKeyGone = !key && kid !== '' && iss === settings.issuer && hintedUser !== undefined;
  const prepared = {
    ...parameters,
    scope: askedScopes.join(' '),
    // The provider refuses a hint without the scope openid. It is followed all the same.
    id_token_hint: isKeyGone || !askedScopes.includes('openid') ? undefined : parameters.id_token_hint,
    [HINTED_USER]: hintedUser,
  };
  const hintAlgorithm = key?.use === 'access' ? key.alg : undefined;
  return { parameters: prepared, state: { askedScopes, targets, hintAlgorithm } };
}

/** Takes an authorization request through the provider. */
export async function requestAuthorization(
  host: ProviderHost,
  services: AuthorizeServices,
  exchange: Exchange,
  request: AuthorizationRequest,
): Promise<KoaContextWithOIDC> {
  const { client_id, request_uri } = request.parameters;
  // RFC 9101 §5: only what was pushed counts.
  if (request_uri?.startsWith(PUSHED_REQUEST_URN)) return host.run(exchange, { query: { client_id, request_uri } });
  const { parameters: query, state } = await prepareRequest(services, request);
  return host.run(exchange, { query }, state);
}

/** After a page. Nothing if the request is over, or is not this browser's. */
export async function resumeAuthorization(
  host: ProviderHost,
  exchange: Exchange,
): Promise<KoaContextWithOIDC | undefined> {
  const state: RequestState = {};
  return host.run(exchange, {}, state).catch((error: unknown) => {
    if (!(state.failure instanceof errors.SessionNotFound)) throw error;
    return undefined;
  });
}
