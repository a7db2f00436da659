import { Problem } from '@keyturn/service/problem';
import type { ClientCache } from '../clients/cache.js';
import { hasKeys } from '../clients/client.js';
import type { ClientSecrets } from '../sign-in/client-secrets.js';
import type { ClientCall, ClientRequest } from './request.js';

export const invalidClient = (message = 'Bad client credentials'): Problem =>
  new Problem('unauthenticated', 'invalid_client', message);

export const noClientCredentials = (): Problem =>
  invalidClient("Send the client's id and secret, as Basic credentials or as client_id and client_secret");

/** For introspection and revocation, by a secret or none. The provider checks an assertion, and any token request. */
export async function authenticateClient(
  { clients, clientSecrets }: { clients: ClientCache; clientSecrets: ClientSecrets },
  { parameters, secretSpellings, address, admit }: ClientCall,
): Promise<ClientRequest> {
  if (!parameters.client_id) throw noClientCredentials();
  const client = await clients.find(parameters.client_id);
  const isRight =
    secretSpellings.length === 0
      ? client?.secretHash === null
      : await clientSecrets.verify(parameters.client_id, client, secretSpellings, address);
  if (!client || !isRight || hasKeys(client)) throw invalidClient();
  admit(client);
  return { client, parameters, address };
}
