import type Koa from 'koa';
import { urlAt } from '../../oauth/discovery.js';

const MOVED = 'keyturn_moved';

/**
 * Cookies belong to a host name, so a sign-in that begins under another name than the issuer's could not end. Sends such
 * a browser there, and says whether it did. The mark keeps it to one time, behind a proxy that hides the name.
 */
export function movedToIssuer(ctx: Koa.Context, issuer: string): boolean {
  const host = ctx.get('x-forwarded-host').split(',')[0] || ctx.get('host');
  const isElsewhere = URL.parse(`http://${host.trim()}`)?.hostname !== new URL(issuer).hostname;
  const query = new URLSearchParams(ctx.querystring);
  if (!isElsewhere || !ctx.get('accept').includes('text/html') || query.has(MOVED)) return false;
  ctx.status = 303;
  ctx.redirect(`${urlAt(issuer, ctx.path)}?${ctx.querystring}${ctx.querystring && '&'}${MOVED}`);
  return true;
}
