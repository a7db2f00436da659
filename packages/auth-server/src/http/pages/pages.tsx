import { permitAll } from '@keyturn/guard';
import type { Route } from '@keyturn/service/http/routes';
import type Koa from 'koa';
import type { ComponentChildren, VNode } from 'preact';
import { renderToString } from 'preact-render-to-string';
import { basePath } from '../../oauth/discovery.js';
import type { Settings } from '../../settings.js';
import { Alert } from './controls.js';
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
  constructor(private readonly brand: Brand) {}

  show(ctx: Koa.Context, title: string, content: VNode): void {
    const { brandLogo } = this.brand;
    ctx.set('Content-Security-Policy', `${PAGE_POLICY}; img-src data: ${brandLogo ? new URL(brandLogo).origin : ''}`);
    ctx.type = 'html';
    ctx.body = `<!doctype html>${renderToString(
      <Frame brand={this.brand} title={title}>
        {content}
      </Frame>,
    )}`;
  }

  error(ctx: Koa.Context, message: string): void {
    this.show(
      ctx,
      'That did not work',
      <>
        <Alert message={message} />
        <p>Go back to the app and try again.</p>
      </>,
    );
  }
}
