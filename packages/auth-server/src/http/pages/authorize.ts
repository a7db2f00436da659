import { type Parameters, parseForm } from '@keyturn/service/form';
import { readForm } from '@keyturn/service/http/body';
import type { Route } from '@keyturn/service/http/routes';
import { invalid } from '@keyturn/service/problem';
import type Koa from 'koa';
import type { KoaContextWithOIDC, default as Provider } from 'oidc-provider';
import { PATHS } from '../../oauth/discovery.js';
import { addressAsIssuer } from '../../oauth/provider.js';
import { endSessions } from '../../sessions/ending.js';
import type { RouteServices } from '../context.js';
import { PAGE_POLICY, pageRoute } from './pages.js';

/** The provider's own browser endpoints, with what Keyturn does before and after each. */
export function authorizeRoutes(services: RouteServices, provider: Provider): Route[] {
  const { store, clients, reader, settings } = services;
  // The provider answers 500 for any failure, an outage included. Keyturn's one handler tells them apart.
  provider.on('server_error', (ctx, error) => {
    ctx.state.providerFailure = error;
  });

  const toProvider = (
    method: Route['method'],
    path: string,
    around: (ctx: Koa.Context, next: Koa.Next) => Promise<unknown> = (_ctx, next) => next(),
  ): Route =>
    pageRoute(method, path, async (ctx, _input, next) => {
      ctx.state.route = path;
      ctx.state.address = services.addressOf(ctx.req);
      ctx.set('Content-Security-Policy', PAGE_POLICY);
      addressAsIssuer(ctx, settings.issuer);
      await around(ctx, async () => {
        await next();
        if (ctx.state.providerFailure) throw ctx.state.providerFailure;
      });
    });

  // The provider has none of the signing keys, so it cannot read an id_token_hint.
  const passOn = (ctx: Koa.Context, { id_token_hint: _hint, ...parameters }: Parameters): void => {
    ctx.query = Object.fromEntries(
      Object.entries(parameters).filter((entry): entry is [string, string] => entry[1] !== undefined),
    );
  };

  return [
    toProvider('GET', PATHS.authorize, async (ctx, next) => {
      const parameters = parseForm(ctx.querystring);
      const client = await clients.find(parameters.client_id ?? '');
      const scope = parameters.scope || client?.scopes.join(' ');
      ctx.state.askedScopes = scope?.split(' ').filter(Boolean);
      passOn(ctx, { ...parameters, scope });
      await next();
    }),
    toProvider('GET', `${PATHS.authorize}/:uid`),
    toProvider('GET', PATHS.logout, async (ctx, next) => {
      const parameters = parseForm(ctx.querystring);
      const hint = parameters.id_token_hint ? await reader.signed(parameters.id_token_hint) : undefined;
      // An ID token's key may have expired long before its user signs out; then the page simply asks.
      if (hint?.valid && hint.kind === 'id') {
        const clientId = String(hint.claims.aud);
        parameters.client_id ??= clientId;
        if (parameters.client_id !== clientId) throw invalid('The id_token_hint is another client’s');
        await endSessions(
          { ...store, actor: `client:${clientId}`, address: ctx.state.address },
          { id: hint.claims.sid ?? '' },
          'session.logged-out',
        );
      }
      passOn(ctx, parameters);
      await next();
    }),
    toProvider('POST', `${PATHS.logout}/confirm`, async (ctx, next) => {
      Object.assign(ctx.req, { body: { ...(await readForm(ctx)) } });
      await next();
      const { session, params } = (ctx as KoaContextWithOIDC).oidc;
      const isConfirmed = ctx.status === 303 && params?.logout;
      if (isConfirmed && session)
        await endSessions(
          { ...store, actor: 'browser', address: ctx.state.address },
          { browserId: session.uid },
          'session.logged-out',
        );
    }),
    toProvider('GET', `${PATHS.logout}/success`),
  ];
}
