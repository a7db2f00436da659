import { createHmac } from 'node:crypto';
import type Koa from 'koa';
import { basePath } from '../../oauth/discovery.js';
import { findBrowserSignIn, moveBrowser } from '../../sessions/browser-sign-ins.js';
import { digestOf, newId } from '../../storage/ids.js';
import type { RouteServices } from '../context.js';

const NAME = 'keyturn_browser';
/** The longest that browsers keep a cookie. Each sign-in starts it anew. */
const LIFETIME_MS = 400 * 86_400_000;

/** Nothing for a browser that has never signed in, or whose cookies were cleared. */
export function browserIdOf(ctx: Koa.Context): string | undefined {
  const value = ctx.cookies.get(NAME);
  return value ? digestOf(value) : undefined;
}

/** Gives the browser the cookie by which a later sign-out finds its sessions. Returns the browser's id. */
export function rememberBrowser(ctx: Koa.Context, issuer: string, fresh = newId()): string {
  const value = /^[\w-]{36}$/.exec(ctx.cookies.get(NAME) ?? '')?.[0] ?? fresh;
  // Behind a proxy that ends TLS, the connection does not tell.
  ctx.cookies.secure = issuer.startsWith('https:');
  ctx.cookies.set(NAME, value, {
    path: `${basePath(issuer)}/oauth`,
    maxAge: LIFETIME_MS,
    httpOnly: true,
    sameSite: 'lax',
  });
  return digestOf(value);
}

/** For a browser that is signed in and has no lasting cookie, as one from before an upgrade. */
export async function adoptBrowser(
  { store, vault, settings }: RouteServices,
  ctx: Koa.Context,
  browserSignInId: string | undefined,
): Promise<void> {
  const signIn = browserIdOf(ctx) ? undefined : await findBrowserSignIn(store, browserSignInId);
  if (!signIn) return;
  // Derived, so that tabs which come at once all get the same.
  const value = createHmac('sha256', vault.derive('browsers')).update(signIn.id).digest('hex').slice(0, 36);
  await moveBrowser(store.db, signIn.browserId, rememberBrowser(ctx, settings.issuer, value));
}
