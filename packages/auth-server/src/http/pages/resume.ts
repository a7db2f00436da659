import type { Route } from '@keyturn/service/http/routes';
import type Koa from 'koa';
import { basePath } from '../../oauth/discovery.js';
import { PROVIDER_COOKIES } from '../../oauth/provider/build.js';
import { CARRIED_PARAMETER } from '../../oauth/provider/carried-request.js';
import type { RouteServices } from '../context.js';
import { setCookie } from './cookies.js';
import { pageRoute, seeOther } from './pages.js';
import { answerOnce, REPEAT_MS } from './repeats.js';

const NEXT_PAGE_COOKIE = 'keyturn_next';

/**
 * Where a request goes on after a page. A double click comes here twice, and may have cut off either this answer, with
 * its code and cookies, or the page that it leads to.
 */
export function resumeRoute(services: RouteServices, path: string, resume: (ctx: Koa.Context) => Promise<void>): Route {
  const { issuer } = services.settings;
  const ownPages = `${basePath(issuer)}/oauth/`;

  async function resumeAndNoteNextPage(ctx: Koa.Context): Promise<void> {
    await resume(ctx);
    const location = String(ctx.response.get('location') ?? '');
    if (!location.startsWith(ownPages)) return;
    const { pathname, searchParams } = new URL(location, issuer);
    // It may be longer than a cookie, and a request whose user is signed in goes on without it.
    searchParams.delete(CARRIED_PARAMETER);
    const note = new URLSearchParams({ [ctx.params.uid]: `${pathname}?${searchParams}` });
    setCookie(ctx, issuer, NEXT_PAGE_COOKIE, String(note), { path: ctx.path, maxAge: REPEAT_MS });
  }

  return pageRoute('GET', `${path}/:uid`, (ctx) => {
    const nextPage = new URLSearchParams(ctx.cookies.get(NEXT_PAGE_COOKIE)).get(ctx.params.uid ?? '');
    if (nextPage?.startsWith(ownPages)) return seeOther(ctx, nextPage);
    const cookies = [PROVIDER_COOKIES.resume, `${PROVIDER_COOKIES.resume}.sig`].map((name) => ctx.cookies.get(name));
    if (!cookies.every(Boolean)) return resume(ctx);
    // The signature is the secret: the cookie's value is also in the URL. After a change of user, the browser comes
    // here again with another session.
    const request = [cookies, ctx.cookies.get(PROVIDER_COOKIES.session) ?? '', ctx.querystring];
    return answerOnce(services, ctx, request, () => resumeAndNoteNextPage(ctx));
  });
}
