import { createHmac } from 'node:crypto';
import { type Parameters, parseForm } from '@keyturn/service/form';
import { readForm } from '@keyturn/service/http/body';
import { HttpError } from '@keyturn/service/http/errors';
import type { Route } from '@keyturn/service/http/routes';
import { isSameSecret } from '@keyturn/service/http/status-routes';
import type Koa from 'koa';
import type { VNode } from 'preact';
import { PATHS } from '../../oauth/discovery.js';
import type { ProviderHost } from '../../oauth/provider/host.js';
import type { PendingAuthorization } from '../../oauth/provider/interactions.js';
import { findPendingAuthorization } from '../../oauth/provider/interactions.js';
import { beginBrowserSignIn, findBrowserSignIn } from '../../sessions/browser-sign-ins.js';
import { reachOf } from '../../tokens/authorization.js';
import { isOpenIdScope } from '../../tokens/scopes.js';
import { requireRoomFor } from '../../tokens/signer.js';
import { authoritiesOf } from '../../users/user.js';
import type { RouteServices } from '../context.js';
import { rememberBrowser } from './browser-cookie.js';
import { CodeList, Hidden } from './controls.js';
import type { FormUse } from './credentials.js';
import { CredentialsForm } from './credentials.js';
import type { Pages } from './pages.js';
import { pageRoute, seeOther } from './pages.js';

/** RFC 8628 §5.4: the code lets users see whose device they are about to let in. */
function DeviceWarning({ userCode }: { userCode: string }): VNode {
  return (
    <>
      <p class="user-code">{userCode}</p>
      <p>
        Allow only if you began this sign-in yourself, and your device shows this code. If someone sent you the code or
        the link, deny: they would get into your account.
      </p>
    </>
  );
}

function Consent({
  use,
  app,
  username,
  scopes,
  userCode,
}: {
  use: FormUse;
  app: string;
  username: string;
  scopes: readonly string[];
  userCode: string | undefined;
}): VNode {
  const wish = scopes.every(isOpenIdScope) ? 'to know who you are' : 'to act for you';
  return (
    <>
      <p>You are signed in as {username}.</p>
      {userCode && <p>To sign the device in as someone else, enter its code in a private window.</p>}
      <p>
        <strong>{app}</strong> asks {wish}, with these scopes:
      </p>
      <CodeList items={scopes} />
      {userCode && <DeviceWarning userCode={userCode} />}
      <form method="post">
        {use.fields}
        <button type="submit" name="consent" value="allow">
          Allow
        </button>
        <button type="submit" name="consent" value="deny" class="quiet">
          Deny
        </button>
      </form>
    </>
  );
}

function AccountChoice({ use, username }: { use: FormUse; username: string }): VNode {
  return (
    <>
      {use.intro}
      <form method="post">
        {use.fields}
        <button type="submit" name="account" value="current">
          Continue as {username}
        </button>
        <button type="submit" name="account" value="other" class="quiet">
          Use another account
        </button>
      </form>
    </>
  );
}

/** The pages that an authorization request may wait for: sign-in, choice of account, and consent. */
export function signInRoutes(services: RouteServices, host: ProviderHost, pages: Pages): Route[] {
  const { store, vault, clients } = services;
  const form = new CredentialsForm(services, pages);
  const csrfOf = ({ id }: PendingAuthorization): string =>
    createHmac('sha256', vault.derive('csrf')).update(id).digest('base64url');
  const appOf = ({ clientId }: PendingAuthorization): string => clients.get(clientId)?.name ?? clientId;
  const formUseOf = (pending: PendingAuthorization): FormUse => ({
    purpose: pending.id,
    via: `client:${pending.clientId}`,
    intro: (
      <p>
        to continue to <strong>{appOf(pending)}</strong>
        {pending.userCode && (
          <>
            {' '}
            on the device that shows <code>{pending.userCode}</code>
          </>
        )}
      </p>
    ),
    fields: <Hidden name="csrf" value={csrfOf(pending)} />,
  });

  async function show(ctx: Koa.Context, pending: PendingAuthorization): Promise<void> {
    const use = formUseOf(pending);
    const { prompt, scopes, browserSignInId, loginHint, userCode } = pending;
    const { username } = (await findBrowserSignIn(store, browserSignInId))?.user ?? {};
    if (prompt === 'login' || username === undefined) return form.askPassword(ctx, use, loginHint);
    if (prompt === 'consent')
      return pages.show(
        ctx,
        'Allow access?',
        <Consent app={appOf(pending)} {...{ use, username, scopes, userCode }} />,
      );
    pages.show(ctx, 'Choose an account', <AccountChoice use={use} username={username} />);
  }

  async function submit(ctx: Koa.Context, pending: PendingAuthorization, fields: Parameters): Promise<void> {
    if (pending.prompt === 'consent')
      return seeOther(ctx, await (fields.consent === 'allow' ? pending.consent() : pending.deny()));
    if (pending.prompt === 'select_account' && pending.browserSignInId && fields.account) {
      return fields.account === 'current'
        ? seeOther(ctx, await pending.keepAccount())
        : form.askPassword(ctx, formUseOf(pending));
    }
    const signedIn = await form.submit(ctx, formUseOf(pending), fields);
    if (!signedIn) return;
    const browserId = rememberBrowser(services, ctx);
    const client = clients.get(pending.clientId);
    // The code exchange would refuse too, but there only the app sees why.
    if (client && reachOf(client, browserId, pending.scopes) === 'apis')
      requireRoomFor(authoritiesOf(signedIn.user), client);
    const signInId = await beginBrowserSignIn(store, browserId, signedIn.user, pending.browserSignInId);
    seeOther(ctx, await pending.signIn(signInId, signedIn.amr, store.now()));
  }

  const pendingAt = (ctx: Koa.Context): Promise<PendingAuthorization> =>
    findPendingAuthorization(host, services, ctx, ctx.params.uid, parseForm(ctx.querystring));

  const path = `${PATHS.signIn}/:uid`;
  return [
    pageRoute('GET', path, async (ctx) => show(ctx, await pendingAt(ctx))),
    pageRoute('POST', path, async (ctx) => {
      const fields = await readForm(ctx);
      const pending = await pendingAt(ctx);
      if (!isSameSecret(fields.csrf ?? '', csrfOf(pending)))
        throw new HttpError(403, 'access_denied', 'This form did not come from this page.');
      await submit(ctx, pending, fields);
    }),
  ];
}
