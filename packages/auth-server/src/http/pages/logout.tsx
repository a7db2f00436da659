import { readForm } from '@keyturn/service/http/body';
import type { Route } from '@keyturn/service/http/routes';
import type Koa from 'koa';
import type { VNode } from 'preact';
import { PATHS, urlAt } from '../../oauth/discovery.js';
import type { ProviderHost } from '../../oauth/provider/host.js';
import type { LogoutHint } from '../../oauth/provider/logout-endpoint.js';
import { checkLogout, confirmLogout } from '../../oauth/provider/logout-endpoint.js';
import type { BrowserSignIn } from '../../sessions/browser-sign-ins.js';
import { findBrowserSignIn, usersOfBrowsers } from '../../sessions/browser-sign-ins.js';
import { endSessions, forbidSession, signOutBrowser } from '../../sessions/ending.js';
import type { AuditedStore } from '../../storage/change.js';
import type { RouteServices } from '../context.js';
import { browserIdOf, isGenuineBrowser } from './browser-cookie.js';
import { Hidden } from './controls.js';
import type { Pages } from './pages.js';
import { pageRoute, seeOther } from './pages.js';
import { postAsGet, readQuery } from './post-as-get.js';

function OwnSessions(): VNode {
  return (
    <p>
      Apps that take sign-out notices from this service are told to sign you out too. Any other app may keep you signed
      in: sign out in that app itself.
    </p>
  );
}

function Confirmation({ action, secret }: { action: string; secret: string }): VNode {
  return (
    <>
      <p>
        This signs this browser out, and ends the access of every app that you signed in to in it. A device whose code
        you entered here stays signed in. To stay signed in, close this page.
      </p>
      <OwnSessions />
      <form method="post" action={action}>
        <Hidden name="xsrf" value={secret} />
        <button type="submit" name="logout" value="yes" autofocus>
          Sign out
        </button>
      </form>
    </>
  );
}

function SignedOut(): VNode {
  return (
    <>
      <p>The sessions that were begun in this browser have ended.</p>
      <OwnSessions />
      <p>
        This did not reach other devices, or sessions of which this browser has no record: those begun before its
        cookies were cleared, or before this service kept one. Sign out in such an app itself.
      </p>
    </>
  );
}

function UnknownBrowser({ returnTo }: { returnTo: string | undefined }): VNode {
  return (
    <>
      <p>
        This browser has no record of a sign-in, so no other app could be signed out. If its cookies were cleared, apps
        that you signed in to before may still be signed in: sign out in each, or ask an administrator to end your
        sessions.
      </p>
      {returnTo && (
        <p>
          <a href={returnTo}>Back to the app</a>
        </p>
      )}
    </>
  );
}

/** OpenID Connect RP-Initiated Logout. A request that is refused ends nothing. */
export function logoutRoutes(services: RouteServices, host: ProviderHost, pages: Pages): Route[] {
  const { store, clients, sessions, settings, addressOf } = services;
  const logoutUrl = urlAt(settings.issuer, PATHS.logout);

  /** They differ only for a browser that has lost one of its two cookies. */
  const browserIdsOf = (ctx: Koa.Context, signIn: BrowserSignIn | undefined): string[] =>
    [...new Set([browserIdOf(ctx), signIn?.browserId])].filter((id) => id !== undefined);

  /**
   * Ends the hint's session. While that lives it also tells its browser, which may have no cookies left. Only a
   * first-party app reaches further by that, since an app can send its hint with no browser at all.
   */
  async function followHint(audited: AuditedStore, { sessionId, userId, clientId }: LogoutHint): Promise<boolean> {
    const { session } = (await sessions.load(sessionId)) ?? {};
    // A restore may have lost it.
    if (!session && services.watcher.timeline > 0)
      await forbidSession(audited, sessionId, clientId, 0, 'session.logged-out');
    if (!session || session.endedAtMs !== null) return false;
    const browserId = clients.get(clientId)?.firstParty ? session.browserId : null;
    if (browserId) await signOutBrowser(audited, { browserId, userId });
    else await endSessions(audited, { id: sessionId }, 'session.logged-out');
    return browserId !== null;
  }

  async function logOut(ctx: Koa.Context): Promise<void> {
    const usersWithSessions = await usersOfBrowsers(store, browserIdsOf(ctx, undefined));
    const { hint, browserSignInId, returnTo, confirmationSecret } = await checkLogout(
      host,
      services,
      ctx,
      readQuery(ctx),
      usersWithSessions.length > 0,
    );
    const audited = { ...store, actor: hint ? `client:${hint.clientId}` : 'browser', address: addressOf(ctx.req) };
    const signIn = await findBrowserSignIn(store, browserSignInId);
    const browserIds = browserIdsOf(ctx, signIn);
    // Any site can send a browser here. Only an app that the user signed in to can do it with their ID token.
    const affected = signIn ? [signIn.userId] : usersWithSessions;
    const needsConfirmation = affected.some((userId) => userId !== hint?.userId);

    const wasFoundByHint = hint !== undefined && (await followHint(audited, hint));
    if (needsConfirmation)
      return pages.show(ctx, 'Sign out?', <Confirmation action={`${logoutUrl}/confirm`} secret={confirmationSecret} />);
    if (browserIds.length === 0 && !wasFoundByHint)
      return pages.show(ctx, 'This browser is not signed in', <UnknownBrowser returnTo={returnTo} />);
    const isGenuine = isGenuineBrowser(ctx, services.vault);
    for (const browserId of browserIds) await signOutBrowser(audited, { browserId }, { isGenuine });
    seeOther(ctx, returnTo ?? `${logoutUrl}/success`);
  }

  async function confirm(ctx: Koa.Context): Promise<void> {
    const { browserSignInId, isChangeOfUser, returnTo } = await confirmLogout(host, ctx, await readForm(ctx));
    const audited = { ...store, actor: 'browser', address: addressOf(ctx.req) };
    const signIn = await findBrowserSignIn(store, browserSignInId);
    if (!isChangeOfUser)
      for (const browserId of browserIdsOf(ctx, signIn)) await signOutBrowser(audited, { browserId });
    else if (signIn) await signOutBrowser(audited, { browserId: signIn.browserId, userId: signIn.userId });
    seeOther(ctx, returnTo);
  }

  /** A bookmark or a restored tab may come here while the browser is signed in again. */
  async function showSignedOut(ctx: Koa.Context): Promise<void> {
    if ((await usersOfBrowsers(store, browserIdsOf(ctx, undefined))).length > 0) return seeOther(ctx, logoutUrl);
    pages.show(ctx, 'You are signed out', <SignedOut />);
  }

  return [
    pageRoute('GET', PATHS.logout, logOut),
    postAsGet(settings.issuer, PATHS.logout),
    pageRoute('POST', `${PATHS.logout}/confirm`, confirm),
    pageRoute('GET', `${PATHS.logout}/success`, showSignedOut),
  ];
}
