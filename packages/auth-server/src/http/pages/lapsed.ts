import type Koa from 'koa';
import { CARRIED_PARAMETER } from '../../oauth/provider/carried-request.js';
import { MAY_BE_APPROVED } from '../../oauth/provider/device-records.js';
import { findLapsedRequest } from '../../oauth/provider/lapsed-request.js';
import type { RouteServices } from '../context.js';
import type { Pages } from './pages.js';
import { markHarmlessTwice } from './repeats.js';

const EXPIRED = 'This sign-in has expired';

/** For a sign-in's page that was reached by Back, by a bookmark, too late, or without its cookie. */
export async function showLapsedRequest(
  services: RouteServices,
  pages: Pages,
  ctx: Koa.Context,
  cookieName: string,
): Promise<void> {
  const sealed = String(ctx.query[CARRIED_PARAMETER] ?? '');
  const lapsed = await findLapsedRequest(services, ctx.params.uid, sealed, !!ctx.cookies.get(cookieName));
  ctx.status = 400;
  markHarmlessTwice(ctx);
  if (!lapsed)
    return pages.tell(ctx, EXPIRED, 'Open the app that you came from, and sign in from there.', [pages.wayToAccount]);
  const { cause, clientId, redirectUri, restartUrl, isDevice } = lapsed;
  const toApp = isDevice ? undefined : pages.wayToApp(clientId, 'Go to', redirectUri);
  const restart = restartUrl ? { href: restartUrl, label: isDevice ? 'Enter a code' : 'Start again' } : undefined;
  const ways = toApp || restart ? [restart, toApp] : [pages.wayToAccount];
  if (cause === 'finished') {
    if (ctx.method === 'GET') ctx.status = 200;
    const text = isDevice ? MAY_BE_APPROVED : `You have already been through this page for ${pages.appName(clientId)}.`;
    // The app has most likely used up the request's `state`, so it is better off making a new one.
    return pages.tell(ctx, 'This step is done', text, toApp ? [toApp] : ways);
  }
  if (cause === 'expired')
    return pages.tell(ctx, EXPIRED, 'It is too old, or someone has signed in or out since it was opened.', ways);
  const text =
    'This sign-in began in another browser, or cookies are blocked here. Allow cookies for this site, and start again.';
  pages.tell(ctx, 'This sign-in needs its cookie', text, ways);
}
