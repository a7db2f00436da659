import { stringify } from 'node:querystring';
import { parseForm } from '@keyturn/service/form';
import { readForm } from '@keyturn/service/http/body';
import type { Route } from '@keyturn/service/http/routes';
import { invalid } from '@keyturn/service/problem';
import { urlAt } from '../../oauth/discovery.js';
import { pageRoute, seeOther } from './pages.js';

/** What common proxies take in a request line. */
const MAX_QUERY_LENGTH = 7000;

/** Takes a form by sending the browser on to the GET route. A POST from another site comes without the cookies. */
export function postAsGet(issuer: string, path: string): Route {
  return pageRoute('POST', path, async (ctx) => {
    if (ctx.is('urlencoded') === false && ctx.request.length !== 0)
      throw invalid('Send the parameters as a form (application/x-www-form-urlencoded).');
    const query = stringify(await readForm(ctx, parseForm(ctx.querystring)));
    if (query.length > MAX_QUERY_LENGTH)
      throw invalid(`The parameters are longer than ${MAX_QUERY_LENGTH} characters.`);
    seeOther(ctx, `${urlAt(issuer, path)}?${query}`);
  });
}
