import { randomBytes } from 'node:crypto';
import type { AdapterPayload, Provider, SigningAlgorithmWithNone } from 'oidc-provider';
import type { ClientCache } from '../../clients/cache.js';
import { type Client, grantTypeOf, hasKeys, isBuiltInGrant } from '../../clients/client.js';
import type { PublishedClientKeys } from '../../clients/published-keys.js';
import { isRegisteredUri } from '../../clients/uris.js';
import type { KeyCache } from '../../keys/cache.js';
import type { ClientSecrets } from '../../sign-in/client-secrets.js';
import { RESPONSE_TYPES } from '../discovery.js';
import type { GrantServices } from '../grants/grant.js';
import { assertionKeys } from './assertions.js';
import { trustStoredUris } from './internals.js';
import { requestState } from './state.js';

/** The provider wants a secret in the metadata. Nobody knows this one, and `compareClientSecret` never reads it. */
const UNUSED_SECRET = randomBytes(32).toString('hex');

export interface ClientServices extends Pick<GrantServices, 'customGrants'> {
  clients: ClientCache;
  clientKeys: PublishedClientKeys;
  keys: KeyCache;
}

async function credentialsOf(client: Client, clientKeys: PublishedClientKeys): Promise<AdapterPayload> {
  if (hasKeys(client))
    return { token_endpoint_auth_method: 'private_key_jwt', jwks: { keys: await assertionKeys(clientKeys, client) } };
  if (client.secretHash === null) return { token_endpoint_auth_method: 'none' };
  return { token_endpoint_auth_method: 'client_secret_post', client_secret: UNUSED_SECRET };
}

/** A client, in the terms of OpenID Connect's registration. */
export async function findClientMetadata(
  { clients, clientKeys, keys, customGrants }: ClientServices,
  id: string,
): Promise<AdapterPayload | undefined> {
  const state = requestState();
  state.client = await clients.find(id);
  if (!state.client) return undefined;
  const { grants, redirectUris, postLogoutUris, requirePar } = state.client;
  const hasCode = grants.includes('authorization_code');
  return {
    client_id: id,
    ...(await credentialsOf(state.client, clientKeys)),
    // For one grant type that it does not know, the provider would refuse the client altogether.
    grant_types: grants.filter((name) => isBuiltInGrant(name) || customGrants.has(name)).map(grantTypeOf),
    response_types: hasCode ? RESPONSE_TYPES : [],
    redirect_uris: hasCode ? redirectUris : [],
    require_pushed_authorization_requests: requirePar,
    post_logout_redirect_uris: [...postLogoutUris, ...(hasCode ? redirectUris : [])],
    id_token_signed_response_alg: (state.hintAlgorithm ?? keys.ring.signers.access.alg) as SigningAlgorithmWithNone,
  };
}

/** Has this provider check secrets against their hashes, under the throttle, and URIs by Keyturn's rule. */
export function useKeyturnClients(provider: Provider, clientSecrets: ClientSecrets): void {
  const { prototype } = provider.Client;
  prototype.compareClientSecret = async function () {
    const state = requestState();
    const { call, client } = state;
    if (!call || client?.id !== this.clientId) return false;
    state.isSecretRight = await clientSecrets.verify(client.id, client, call.secretSpellings, call.address);
    return state.isSecretRight;
  };
  prototype.redirectUriAllowed = function (uri) {
    return isRegisteredUri(this.redirectUris ?? [], uri);
  };
  prototype.postLogoutRedirectUriAllowed = function (uri) {
    return isRegisteredUri(this.postLogoutRedirectUris ?? [], uri);
  };
  trustStoredUris(provider);
}
