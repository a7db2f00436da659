import { stringify } from 'node:querystring';
import { type Parameters, parseForm } from '@keyturn/service/form';
import { readForm } from '@keyturn/service/http/body';
import type { Route } from '@keyturn/service/http/routes';
import { invalid } from '@keyturn/service/problem';
import { urlAt } from '../../oauth/discovery.js';
import { pageRoute, seeOther } from './pages.js';

/** What common proxies take in a request line. */
const MAX_QUERY_LENGTH = 7000;

function requireShort(query: string): string {
  if (query.length > MAX_QUERY_LENGTH) throw invalid(`The parameters are longer than ${MAX_QUERY_LENGTH} characters.`);
  return query;
}

/** For the GET route, which has the same limit. It bounds what one request can have stored. */
export const readQuery = ({ querystring }: { querystring: string }): Parameters => parseForm(requireShort(querystring));

/** Takes a form by sending the browser on to the GET route. A POST from another site comes without the cookies. */
export function postAsGet(issuer: string, path: string): Route {
  return pageRoute('POST', path, async (ctx) => {
    if (ctx.is('urlencoded') === false && ctx.request.length !== 0)
      throw invalid('Send the parameters as a form (application/x-www-form-urlencoded).');
    const query = stringify(await readForm(ctx, parseForm(ctx.querystring)));
    seeOther(ctx, `${urlAt(issuer, path)}?${requireShort(query)}`);
  });
}
