import { queryFields } from '@keyturn/service/form';
import type { Route } from '@keyturn/service/http/routes';
import type Koa from 'koa';
import { PATHS } from '../../oauth/discovery.js';
import { requestAuthorization, resumeAuthorization } from '../../oauth/provider/authorization-endpoint.js';
import { PROVIDER_COOKIES } from '../../oauth/provider/build.js';
import type { ProviderContext, ProviderHost } from '../../oauth/provider/host.js';
import { requireShortQuery } from '../../oauth/query-length.js';
import { parametersAndTargets } from '../../oauth/request.js';
import type { RouteServices } from '../context.js';
import { adoptBrowser } from './browser-cookie.js';
import { showLapsedRequest } from './lapsed.js';
import type { Pages } from './pages.js';
import { postAsGet } from './post-as-get.js';
import { resumeRoute } from './resume.js';

/** For an answer that the provider has made by itself: a redirect, or a form that posts itself. */
export async function sendProviderAnswer(
  services: RouteServices,
  ctx: Koa.Context,
  { status, body, oidc }: ProviderContext,
): Promise<void> {
  ctx.state.clientId ??= oidc.client?.clientId;
  await adoptBrowser(services, ctx, oidc.session?.accountId);
  ctx.body = body;
  ctx.status = status;
}

export function authorizeRoutes(services: RouteServices, host: ProviderHost, pages: Pages): Route[] {
  return [
    pages.entry(PATHS.authorize, async (ctx) => {
      const clientId = String(ctx.query.client_id ?? '');
      ctx.state.clientId = services.clients.get(clientId)?.id;
      ctx.state.wayOn = pages.wayToApp(clientId, 'Back to');
      const request = parametersAndTargets(queryFields(requireShortQuery(ctx.querystring)));
      await sendProviderAnswer(services, ctx, await requestAuthorization(host, services, ctx, request));
    }),
    postAsGet(services.settings.issuer, PATHS.authorize),
    resumeRoute(services, PATHS.authorize, async (ctx) => {
      const answer = await resumeAuthorization(host, ctx);
      await (answer
        ? sendProviderAnswer(services, ctx, answer)
        : showLapsedRequest(services, pages, ctx, PROVIDER_COOKIES.resume));
    }),
  ];
}
