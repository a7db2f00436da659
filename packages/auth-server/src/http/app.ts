import { protect } from '@keyturn/guard/koa';
import { addressReader } from '@keyturn/service/http/address';
import { documentationRoutes } from '@keyturn/service/http/api-docs';
import { edge } from '@keyturn/service/http/edge';
import type { HttpError } from '@keyturn/service/http/errors';
import { routerFor } from '@keyturn/service/http/routes';
import { statusRoutes } from '@keyturn/service/http/status-routes';
import type { Logger } from '@keyturn/service/logger';
import type Koa from 'koa';
import { basePath, PATHS } from '../oauth/discovery.js';
import { createProvider } from '../oauth/provider.js';
import { accountRoutes } from './account-routes.js';
import { adminRoutes } from './admin/routes.js';
import { consoleRoutes } from './console-routes.js';
import { ownTokens, type RouteServices } from './context.js';
import { loginRoutes } from './login-routes.js';
import type { Metrics } from './metrics.js';
import { oauthRoutes } from './oauth-routes.js';
import { accountPageRoutes } from './pages/account.js';
import { authorizeRoutes } from './pages/authorize.js';
import { Pages } from './pages/pages.js';
import { signInRoutes } from './pages/sign-in.js';
import type { Services } from './services.js';
import { wellKnownRoutes } from './well-known-routes.js';

export function createApp(
  assembled: Services,
  logger: Logger,
  metrics: Metrics,
  metricsText: () => Promise<string>,
): Koa {
  const { settings, watcher } = assembled;
  const services: RouteServices = { ...assembled, metrics, addressOf: addressReader(settings.trustedProxies) };
  const pages = new Pages(settings);
  // The provider is a Koa app. What is added to it runs first, and only routes that call `next` reach its own.
  const provider = createProvider(services, settings.issuer, pages);
  const routes = [
    ...oauthRoutes(services, provider),
    ...wellKnownRoutes(services),
    ...loginRoutes(services),
    ...accountRoutes(services),
    ...adminRoutes(services),
    ...authorizeRoutes(services, provider),
    ...signInRoutes(services, provider, pages),
    ...accountPageRoutes(services, pages),
    pages.stylesheetRoute,
    ...(settings.console ? consoleRoutes(settings) : []),
    ...statusRoutes({ checkReady: () => watcher.sync(), metricsToken: settings.metricsToken, metricsText }),
  ];
  const description = {
    title: 'Keyturn authorization server',
    schemes: { bearer: { type: 'http', scheme: 'bearer' } },
  };
  const router = routerFor([...routes, ...documentationRoutes(routes, description, settings.issuer)]);

  const answer = (ctx: Koa.Context, { code, message }: HttpError): void => {
    if (ctx.state.isPage) pages.error(ctx, message);
    else ctx.body = { error: code, error_description: message };
  };
  const base = basePath(settings.issuer);
  const toAny = router.routes() as Koa.Middleware;
  // A router tries every one of its patterns, so the busiest route has one to itself.
  const toToken = routerFor(routes.filter(({ path }) => path === PATHS.token)).routes() as Koa.Middleware;
  const allowedMethods = router.allowedMethods() as Koa.Middleware;
  provider.use(edge({ settings, logger, answer, observe: metrics.observe }));
  provider.use((ctx, next) => {
    // A proxy may pass the issuer's path on, or take it off.
    if (base && ctx.path.startsWith(`${base}/`) && router.match(ctx.path, ctx.method).path.length === 0)
      ctx.url = ctx.url.slice(base.length);
    return (ctx.url === PATHS.token ? toToken : toAny)(ctx, () =>
      ctx.routeMatched ? next() : allowedMethods(ctx, async () => {}),
    );
  });
  (provider as Koa).on('error', (err) => logger.debug({ err }, 'connection failed'));
  protect(provider, ownTokens(services));
  return provider;
}
