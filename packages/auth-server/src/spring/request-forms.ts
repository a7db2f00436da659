import type { IncomingHttpHeaders } from 'node:http';
import { bodyFields, type Field, queryFields } from '@keyturn/service/form';
import { basicCredentials } from '@keyturn/service/http/basic';
import { invalid } from '@keyturn/service/problem';
import type { ClientCache } from '../clients/cache.js';
import { type Client, isCustomGrantName } from '../clients/client.js';
import { invalidClient } from '../oauth/client-authentication.js';
import { type ClientCall, parametersAndTargets } from '../oauth/request.js';
import type { Activity } from '../storage/activity.js';
import { splitScopes } from '../tokens/scopes.js';
import { multipartFields } from './multipart.js';

const OAUTH_PARAMETER =
  /^(grant_type|username|password|otp|scope|refresh_token|token|client_id|client_secret|client_assertion|code|code_verifier|device_code|subject_token)$/;

/** A request, as it came. */
export interface RawRequest {
  headers: IncomingHttpHeaders;
  query: string;
  body: Buffer;
}

/** A request in the one spelling that the provider takes. Nothing in it has been judged. */
export interface RespelledRequest extends Pick<ClientCall, 'parameters' | 'targets' | 'secretSpellings'> {
  usedQuery: boolean;
}

/** Fields as a servlet reads them: from the query string, a form or a multipart form. */
async function servletFields({ headers, query, body }: RawRequest): Promise<{ fields: Field[]; usedQuery: boolean }> {
  const inQuery = queryFields(query);
  const usedQuery = inQuery.some(([name]) => OAUTH_PARAMETER.test(name));
  const withBody = (inBody: Iterable<Field>): { fields: Field[]; usedQuery: boolean } => ({
    fields: [...inQuery, ...inBody],
    usedQuery,
  });
  if (body.length === 0) return withBody([]);
  const type = headers['content-type']?.split(';')[0]?.trim().toLowerCase();
  if (type === 'multipart/form-data') return withBody(await multipartFields(headers, body));
  if (type === 'application/x-www-form-urlencoded' && body.toString('latin1', 0, 1) !== '{')
    return withBody(await bodyFields(body, headers['content-type']));
  // Some HTTP libraries post an empty object when the parameters are all in the query string.
  if (usedQuery) return withBody([]);
  throw invalid(
    'Send the parameters as a form (Content-Type: application/x-www-form-urlencoded), such as grant_type=password&username=...&password=..., not as JSON',
  );
}

/** RFC 6749 §2.3.1 form-encodes Basic credentials; curl and Spring send them raw. */
function spellings(text: string): string[] {
  try {
    return [...new Set([text, decodeURIComponent(text.replaceAll('+', ' '))])];
  } catch {
    return [text];
  }
}

export async function respell(request: RawRequest, clients: ClientCache): Promise<RespelledRequest> {
  const { fields, usedQuery: hasOauthQuery } = await servletFields(request);
  const { parameters, targets } = parametersAndTargets(fields);
  // Any parameter may be a custom grant's secret.
  const usedQuery = hasOauthQuery || (request.query !== '' && isCustomGrantName(parameters.grant_type ?? ''));
  // Spring takes any number of spaces between scopes.
  parameters.scope &&= splitScopes(parameters.scope.trim()).join(' ');
  const { client_id, client_secret } = parameters;
  const { authorization = '' } = request.headers;
  // Old apps attach their Bearer token to every request, this one included.
  if (!/^basic\b/i.test(authorization))
    return { parameters, targets, usedQuery, secretSpellings: client_secret ? [client_secret] : [] };

  const basic = basicCredentials(authorization);
  if (!basic) throw invalidClient('The Basic credentials are malformed');
  const ids = spellings(basic.name);
  const secretSpellings = basic.secret === '' ? [] : spellings(basic.secret);
  if ((client_id && !ids.includes(client_id)) || (client_secret && !secretSpellings.includes(client_secret)))
    throw invalid("The client's credentials in the header and in the parameters differ");
  parameters.client_id = (await clients.find(...ids))?.id ?? basic.name;
  parameters.client_secret = secretSpellings[0];
  return { parameters, targets, usedQuery, secretSpellings };
}

export function admitQueryString(activity: Activity, client: Client): void {
  if (!client.allowQuery)
    throw invalid(
      'Send the parameters in the body. This client may not use the query string, which tends to be logged',
    );
  activity.count(client.id, 'query-string');
}
