import { bodyFields, type Parameters, parseForm, queryFields } from '@keyturn/service/form';
import { readBody } from '@keyturn/service/http/body';
import type { Route } from '@keyturn/service/http/routes';
import { invalid } from '@keyturn/service/problem';
import { urlAt } from '../../oauth/discovery.js';
import { requireShortQuery } from '../../oauth/query-length.js';
import { pageRoute, seeOther } from './pages.js';

/** For the GET route, which has the same limit. */
export const readQuery = ({ querystring }: { querystring: string }): Parameters =>
  parseForm(requireShortQuery(querystring));

/**
 * Takes a form by sending the browser on to the GET route, which judges the fields. A POST from another site comes
 * without the cookies.
 */
export function postAsGet(issuer: string, path: string): Route {
  return pageRoute('POST', path, async (ctx) => {
    if (ctx.is('urlencoded') === false && ctx.request.length !== 0)
      throw invalid('Send the parameters as a form (application/x-www-form-urlencoded).');
    const inBody = await bodyFields(await readBody(ctx), ctx.get('content-type'));
    const query = new URLSearchParams([...queryFields(ctx.querystring), ...inBody]);
    seeOther(ctx, `${urlAt(issuer, path)}?${requireShortQuery(String(query))}`);
  });
}
