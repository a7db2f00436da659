import type { Route } from '@keyturn/service/http/routes';
import type Koa from 'koa';
import { PATHS } from '../../oauth/discovery.js';
import { requestAuthorization } from '../../oauth/provider/authorization-endpoint.js';
import type { ProviderContext, ProviderHost } from '../../oauth/provider/host.js';
import type { RouteServices } from '../context.js';
import { adoptBrowser } from './browser-cookie.js';
import { pageRoute } from './pages.js';
import { postAsGet, readQuery } from './post-as-get.js';

/** The provider answers these by itself: with a redirect, or with a form that posts itself. */
export function authorizeRoutes(services: RouteServices, host: ProviderHost): Route[] {
  const send = async (ctx: Koa.Context, { status, body, oidc }: ProviderContext): Promise<void> => {
    await adoptBrowser(services, ctx, oidc.session?.accountId);
    ctx.body = body;
    ctx.status = status;
  };
  return [
    pageRoute('GET', PATHS.authorize, async (ctx) =>
      send(ctx, await requestAuthorization(host, services, ctx, readQuery(ctx))),
    ),
    postAsGet(services.settings.issuer, PATHS.authorize),
    // Where a request goes on after a page.
    pageRoute('GET', `${PATHS.authorize}/:uid`, async (ctx) => send(ctx, await host.run(ctx, {}))),
  ];
}
