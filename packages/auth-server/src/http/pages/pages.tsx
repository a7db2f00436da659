import { permitAll } from '@keyturn/guard';
import type { Parameters } from '@keyturn/service/form';
import type { Route } from '@keyturn/service/http/routes';
import type Koa from 'koa';
import type { ComponentChildren, VNode } from 'preact';
import { renderToString } from 'preact-render-to-string';
import { ACCOUNT_PATHS } from '../../account/links.js';
import { frontPageOf } from '../../clients/uris.js';
import { basePath } from '../../oauth/discovery.js';
import type { Settings } from '../../settings.js';
import type { RouteServices } from '../context.js';
import { Alert, FormToken, type Way, Ways } from './controls.js';
import { newFormToken, receiveForm } from './forms.js';
import { movedToIssuer } from './issuer-host.js';
import { scriptRoute } from './script.js';
import { stylesheetRoute } from './stylesheet.js';

// No form-action: browsers apply it to the redirect that takes the user back to the app. The provider adds the
// hash of its own one-line script to script-src when it needs it.
const PAGE_POLICY = "default-src 'none'; style-src 'self'; script-src 'self'; base-uri 'none'; frame-ancestors 'none'";

type Brand = Pick<Settings, 'issuer' | 'brandName' | 'brandLogo'>;

/** A route that a browser navigates to. Its errors are pages too. */
export function pageRoute(method: Route['method'], path: string, handle: Route['handle']): Route {
  return {
    method,
    path,
    rule: permitAll,
    handle(ctx, ...rest) {
      ctx.state.isPage = true;
      ctx.set('Content-Security-Policy', PAGE_POLICY);
      return handle(ctx, ...rest);
    },
  };
}

export function seeOther(ctx: Koa.Context, url: string): void {
  ctx.status = 303;
  ctx.redirect(url);
}

function Frame({ brand, title, children }: { brand: Brand; title: string; children: ComponentChildren }): VNode {
  const { issuer, brandName, brandLogo } = brand;
  return (
    <html lang="en">
      <head>
        <meta charset="utf-8" />
        <meta name="viewport" content="width=device-width, initial-scale=1" />
        <title>{`${title} · ${brandName}`}</title>
        <link rel="icon" href="data:," />
        <link rel="stylesheet" href={basePath(issuer) + stylesheetRoute.path} />
        <script src={basePath(issuer) + scriptRoute.path} defer />
      </head>
      <body>
        <main>
          <header>
            {brandLogo && <img src={brandLogo} alt="" />}
            {brandName}
          </header>
          <h1>{title}</h1>
          {children}
        </main>
      </body>
    </html>
  );
}

export class Pages {
  /** The issuer's path, which every link begins with. */
  readonly base: string;

  constructor(private readonly services: RouteServices) {
    this.base = basePath(services.settings.issuer);
  }

  /** A page at which a browser may arrive from outside. */
  entry(path: string, handle: Route['handle']): Route {
    const { issuer } = this.services.settings;
    return pageRoute('GET', path, (ctx, ...rest) => (movedToIssuer(ctx, issuer) ? undefined : handle(ctx, ...rest)));
  }

  /** Where a `Form` posts to. */
  form(path: string, handle: (ctx: Koa.Context, fields: Parameters) => Promise<void>): Route {
    return pageRoute('POST', path, (ctx) => receiveForm(this.services, ctx, (fields) => handle(ctx, fields)));
  }

  /** This page's address, with these parameters set or removed. */
  here(ctx: Koa.Context, changes: Parameters = {}): string {
    const query = new URLSearchParams(ctx.querystring);
    for (const [name, value] of Object.entries(changes)) value ? query.set(name, value) : query.delete(name);
    return `${this.base}${ctx.path}${query.size > 0 ? `?${query}` : ''}`;
  }

  appName(clientId: string): string {
    return this.services.clients.get(clientId)?.name ?? clientId;
  }

  /** Nothing for an app that has no web address. */
  wayToApp(clientId: string | null | undefined, verb: string, redirectUri?: string): Way | undefined {
    const { clients, settings } = this.services;
    const client = clientId ? clients.get(clientId) : undefined;
    const href =
      client && frontPageOf([...client.redirectUris, ...client.postLogoutUris], settings.issuer, redirectUri);
    return href ? { href, label: `${verb} ${this.appName(client.id)}` } : undefined;
  }

  get wayToAccount(): Way {
    return { href: this.base + ACCOUNT_PATHS.account, label: 'Go to your account' };
  }

  show(ctx: Koa.Context, title: string, content: VNode): void {
    const { settings } = this.services;
    const { brandLogo } = settings;
    ctx.set('Content-Security-Policy', `${PAGE_POLICY}; img-src data: ${brandLogo ? new URL(brandLogo).origin : ''}`);
    ctx.type = 'html';
    ctx.body = `<!doctype html>${renderToString(
      <FormToken.Provider value={() => newFormToken(this.services, ctx)}>
        <Frame brand={settings} title={title}>
          {content}
        </Frame>
      </FormToken.Provider>,
    )}`;
  }

  /** A page that only tells something, and leads on. */
  tell(ctx: Koa.Context, title: string, text: string, ways: readonly (Way | undefined)[] = []): void {
    this.show(
      ctx,
      title,
      <>
        <p>{text}</p>
        <Ways ways={ways} />
      </>,
    );
  }

  /** A route that knows a better way on than the account page puts it in `ctx.state.wayOn`. */
  error(ctx: Koa.Context, message: string): void {
    const canRepeat = ctx.status >= 500 || ctx.status === 429 || (ctx.status === 403 && ctx.method === 'POST');
    const again = { href: this.here(ctx), label: 'Try again' };
    const wayOn: Way = ctx.state.wayOn ?? this.wayToAccount;
    this.show(
      ctx,
      ctx.status === 404 ? 'There is no such page' : 'That did not work',
      <>
        <Alert message={ctx.status === 404 ? 'Check the address, or go on from here' : message} />
        <Ways ways={[canRepeat ? again : undefined, wayOn]} />
      </>,
    );
  }
}
