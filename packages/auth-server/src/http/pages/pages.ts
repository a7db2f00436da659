import { permitAll } from '@keyturn/guard';
import type { Route } from '@keyturn/service/http/routes';
import type Koa from 'koa';
import { basePath } from '../../oauth/discovery.js';
import type { BrowserPages } from '../../oauth/provider.js';
import type { Settings } from '../../settings.js';
import { Html, html } from './html.js';
import { STYLESHEET } from './stylesheet.js';

// No form-action: browsers apply it to the redirect that takes the user back to the app. The provider adds the
// hash of its own one-line script to script-src when it needs it.
export const PAGE_POLICY =
  "default-src 'none'; style-src 'self'; script-src 'self'; base-uri 'none'; frame-ancestors 'none'";

type PageContext = Pick<Koa.Context, 'set' | 'type' | 'body'>;

/** A route that a browser navigates to. Its errors are pages too. */
export function pageRoute(method: Route['method'], path: string, handle: Route['handle']): Route {
  return {
    method,
    path,
    rule: permitAll,
    handle(ctx, ...rest) {
      ctx.state.isPage = true;
      return handle(ctx, ...rest);
    },
  };
}

export class Pages implements BrowserPages {
  constructor(private readonly settings: Pick<Settings, 'issuer' | 'brandName' | 'brandLogo'>) {}

  readonly stylesheetRoute: Route = {
    method: 'GET',
    path: '/oauth/pages.css',
    rule: permitAll,
    handle(ctx) {
      ctx.type = 'css';
      return STYLESHEET;
    },
  };

  show(ctx: PageContext, title: string, content: Html): void {
    const { issuer, brandName, brandLogo } = this.settings;
    ctx.set('Content-Security-Policy', `${PAGE_POLICY}; img-src data: ${brandLogo ? new URL(brandLogo).origin : ''}`);
    ctx.type = 'html';
    ctx.body = html`<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>${title} · ${brandName}</title><link rel="icon" href="data:,"><link rel="stylesheet" href="${basePath(issuer)}/oauth/pages.css"></head>
<body><main><header>${brandLogo && html`<img src="${brandLogo}" alt="">`}${brandName}</header><h1>${title}</h1>${content}</main></body></html>`.text;
  }

  error(ctx: PageContext, message: string): void {
    this.show(ctx, 'That did not work', html`<p role="alert">${message}</p><p>Go back to the app and try again.</p>`);
  }

  readonly confirmLogout = (ctx: PageContext, form: string): void => {
    const button = html`<button form="op.logoutForm" name="logout" value="yes" autofocus>Sign out</button>`;
    this.show(
      ctx,
      'Sign out?',
      html`<p>This signs you out of every app that you signed in to in this browser.</p>${new Html(form)}${button}`,
    );
  };

  readonly loggedOut = (ctx: PageContext): void => {
    this.show(ctx, 'You are signed out', html`<p>You can close this page.</p>`);
  };
}
