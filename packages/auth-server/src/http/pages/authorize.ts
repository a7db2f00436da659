import { queryFields } from '@keyturn/service/form';
import type { Route } from '@keyturn/service/http/routes';
import type Koa from 'koa';
import { PATHS } from '../../oauth/discovery.js';
import { requestAuthorization } from '../../oauth/provider/authorization-endpoint.js';
import type { ProviderContext, ProviderHost } from '../../oauth/provider/host.js';
import { requireShortQuery } from '../../oauth/query-length.js';
import { parametersAndTargets } from '../../oauth/request.js';
import type { RouteServices } from '../context.js';
import { adoptBrowser } from './browser-cookie.js';
import { pageRoute } from './pages.js';
import { postAsGet } from './post-as-get.js';

/** For an answer that the provider has made by itself: a redirect, or a form that posts itself. */
export async function sendProviderAnswer(
  services: RouteServices,
  ctx: Koa.Context,
  { status, body, oidc }: ProviderContext,
): Promise<void> {
  await adoptBrowser(services, ctx, oidc.session?.accountId);
  ctx.body = body;
  ctx.status = status;
}

export function authorizeRoutes(services: RouteServices, host: ProviderHost): Route[] {
  return [
    pageRoute('GET', PATHS.authorize, async (ctx) => {
      const request = parametersAndTargets(queryFields(requireShortQuery(ctx.querystring)));
      await sendProviderAnswer(services, ctx, await requestAuthorization(host, services, ctx, request));
    }),
    postAsGet(services.settings.issuer, PATHS.authorize),
    // Where a request goes on after a page.
    pageRoute('GET', `${PATHS.authorize}/:uid`, async (ctx) =>
      sendProviderAnswer(services, ctx, await host.run(ctx, {})),
    ),
  ];
}
