import { createHmac, randomBytes } from 'node:crypto';
import { isSameSecret } from '@keyturn/service/http/status-routes';
import type Koa from 'koa';
import type { Vault } from '../../keys/vault.js';
import { findBrowserSignIn, moveBrowser } from '../../sessions/browser-sign-ins.js';
import { digestOf } from '../../storage/ids.js';
import type { RouteServices } from '../context.js';
import { setCookie } from './cookies.js';

const NAME = 'keyturn_browser';
/** The longest that browsers keep a cookie. Each sign-in starts it anew. */
const LIFETIME_MS = 400 * 86_400_000;

/** Nothing for a browser that has never signed in, or whose cookies were cleared. */
export function browserIdOf(ctx: Koa.Context): string | undefined {
  const value = ctx.cookies.get(NAME);
  return value ? digestOf(value) : undefined;
}

const RANDOM_LENGTH = 22;

/** 36 characters: a random part, and a mark that only Keyturn can make for it. */
function markedValue(vault: Vault, random = randomBytes(16).toString('base64url')): string {
  return random + createHmac('sha256', vault.derive('browser marks')).update(random).digest('base64url').slice(0, 14);
}

/** The cookie was given out at a sign-in, and is not made up. */
export function isGenuineBrowser(ctx: Koa.Context, vault: Vault): boolean {
  const value = ctx.cookies.get(NAME) ?? '';
  return isSameSecret(value, markedValue(vault, value.slice(0, RANDOM_LENGTH)));
}

/** Gives the browser the cookie by which a later sign-out finds its sessions. Returns the browser's id. */
export function rememberBrowser(
  { vault, settings: { issuer } }: RouteServices,
  ctx: Koa.Context,
  fresh = markedValue(vault),
): string {
  const value = /^[\w-]{36}$/.exec(ctx.cookies.get(NAME) ?? '')?.[0] ?? fresh;
  setCookie(ctx, issuer, NAME, value, { maxAge: LIFETIME_MS });
  return digestOf(value);
}

/** For a browser that is signed in and has no lasting cookie, as one from before an upgrade. */
export async function adoptBrowser(
  services: RouteServices,
  ctx: Koa.Context,
  browserSignInId: string | undefined,
): Promise<void> {
  const { store, vault } = services;
  const signIn = browserIdOf(ctx) ? undefined : await findBrowserSignIn(store, browserSignInId);
  if (!signIn) return;
  // Derived, so that tabs which come at once all get the same.
  const value = createHmac('sha256', vault.derive('browsers')).update(signIn.id).digest('hex').slice(0, 36);
  await moveBrowser(store.db, signIn.browserId, rememberBrowser(services, ctx, value));
}
