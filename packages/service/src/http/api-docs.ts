import { createReadStream } from 'node:fs';
import { createRequire } from 'node:module';
import { permitAll } from '@keyturn/guard';
import { type AdminSignIn, type ApiDescription, openApi } from './openapi.js';
import type { Route } from './routes.js';

// Relative addresses, so that the page also works behind a proxy that adds a path.
const PAGE = `<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>API documentation</title><link rel="icon" href="data:,"><link rel="stylesheet" href="api-docs/swagger-ui.css">
<div id="ui"></div><script src="api-docs/swagger-ui-bundle.js"></script><script src="api-docs/start.js"></script></html>`;
const OPTIONS = "url: 'openapi.json', dom_id: '#ui', validatorUrl: null";

/** OpenAPI's password flow has no second factor, so a plugin adds its field, and the code joins the token request. */
const startWithSignIn = ({ clientId, scopes }: AdminSignIn): string => `
const withOneTimeCode = (Row, { React, authSelectors }) => (props) => {
  const h = React.createElement;
  const isPassword = React.Children.toArray(props.children).some((child) => child.props?.htmlFor === 'oauth_password');
  if (!isPassword || authSelectors.authorized().get('admin')) return h(Row, props);
  return h(React.Fragment, null, h(Row, props), h(Row, null,
    h('label', { htmlFor: 'otp' }, 'one-time code, if you have a second factor:'),
    h('section', null, h('input', { id: 'otp', type: 'text', autoComplete: 'one-time-code' }))));
};
function requestInterceptor(request) {
  const otp = document.getElementById('otp')?.value.trim();
  if (otp && String(request.body).startsWith('grant_type=password&')) request.body += '&otp=' + encodeURIComponent(otp);
  return request;
}
SwaggerUIBundle({ ${OPTIONS}, requestInterceptor, plugins: [() => ({ wrapComponents: { Row: withOneTimeCode } })] })
  .initOAuth(${JSON.stringify({ clientId, scopes: Object.keys(scopes) })});`;

/** `/openapi.json` for these routes, and a Swagger UI served from this package. */
export function documentationRoutes(routes: readonly Route[], description: ApiDescription, issuer: string): Route[] {
  let document: object | undefined;
  const policy = `default-src 'self'; img-src 'self' data:; style-src 'self' 'unsafe-inline'; connect-src 'self' ${new URL(issuer).origin}; frame-ancestors 'none'`;
  const get = (path: string, handle: Route['handle']): Route => ({ method: 'GET', path, rule: permitAll, handle });
  const asset = (name: string, read: () => unknown): Route =>
    get(`/api-docs/${name}`, (ctx) => {
      ctx.type = name;
      ctx.set('Cache-Control', 'max-age=3600');
      return read();
    });
  return [
    get('/openapi.json', () => (document ??= openApi(routes, description))),
    get('/api-docs', (ctx) => {
      if (ctx.path.endsWith('/')) return ctx.redirect('../api-docs');
      ctx.set('Content-Security-Policy', policy);
      return PAGE;
    }),
    asset('start.js', () =>
      description.adminSignIn ? startWithSignIn(description.adminSignIn) : `SwaggerUIBundle({ ${OPTIONS} });`,
    ),
    ...['swagger-ui.css', 'swagger-ui-bundle.js'].map((name) =>
      asset(name, () => createReadStream(createRequire(import.meta.url).resolve(`swagger-ui-dist/${name}`))),
    ),
  ];
}
