import type Koa from 'koa';
import { basePath } from '../../oauth/discovery.js';

/** `path` is under the issuer's. With no `maxAge` it lasts until the browser closes, and null removes it. */
export function setCookie(
  ctx: Koa.Context,
  issuer: string,
  name: string,
  value: string | null,
  { path = '/', maxAge }: { path?: string; maxAge?: number } = {},
): void {
  // Behind a proxy that ends TLS, the connection does not tell.
  ctx.cookies.secure = issuer.startsWith('https:');
  ctx.cookies.set(name, value, { path: basePath(issuer) + path, maxAge, httpOnly: true, sameSite: 'lax' });
}
