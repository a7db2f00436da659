import type { Parameters } from '@keyturn/service/form';
import { basicCredentials } from '@keyturn/service/http/basic';
import { HttpError } from '@keyturn/service/http/errors';
import { invalid } from '@keyturn/service/problem';
import type { ClientCache } from '../clients/cache.js';
import type { Client } from '../clients/client.js';
import { MAX_PASSWORD_LENGTH } from '../passwords/policy.js';
import type { ClientSecrets } from '../sign-in/client-secrets.js';
import type { Watcher } from '../storage/watcher.js';

export function invalidClient(message = 'Bad client credentials'): HttpError {
  return new HttpError(401, 'invalid_client', message, { 'WWW-Authenticate': 'Basic realm="keyturn"' });
}

/** RFC 6749 §2.3.1 form-encodes Basic credentials; curl and Spring send them raw. */
function spellings(text: string): string[] {
  try {
    const decoded = decodeURIComponent(text.replaceAll('+', ' '));
    return decoded === text ? [text] : [text, decoded];
  } catch {
    return [text];
  }
}

function presented(
  authorization: string,
  { client_id, client_secret }: Parameters,
): { ids: string[]; secrets: string[] } {
  // Old apps attach their Bearer token to every request, this one included.
  if (!/^basic\b/i.test(authorization)) {
    if (!client_id)
      throw invalidClient('Send the client’s id and secret, as Basic credentials or as client_id and client_secret');
    return { ids: [client_id], secrets: client_secret ? [client_secret] : [] };
  }
  const basic = basicCredentials(authorization);
  if (!basic) throw invalidClient('The Basic credentials are malformed');
  const ids = spellings(basic.name);
  const secrets = basic.secret === '' ? [] : spellings(basic.secret);
  if ((client_id && !ids.includes(client_id)) || (client_secret && !secrets.includes(client_secret))) {
    throw invalid('The client’s credentials in the header and in the parameters differ');
  }
  return { ids, secrets };
}

/** For every endpoint that a client calls. */
export async function authenticateClient(
  { watcher, clients, clientSecrets }: { watcher: Watcher; clients: ClientCache; clientSecrets: ClientSecrets },
  authorization: string,
  parameters: Parameters,
  address: string,
): Promise<Client> {
  const { ids, secrets } = presented(authorization, parameters);
  if (secrets.some((secret) => secret.length > 3 * MAX_PASSWORD_LENGTH)) throw invalidClient();
  const find = (): Client | undefined => ids.map((id) => clients.get(id)).find(Boolean);
  const client = find() ?? (await watcher.findOrSync(find));
  const isRight =
    secrets.length === 0
      ? client?.secretHash === null
      : await clientSecrets.verify(client?.id ?? ids[0] ?? '', client, secrets, address);
  if (!client || !isRight) throw invalidClient();
  return client;
}
