import { readForm } from '@keyturn/service/http/body';
import { toHttpError } from '@keyturn/service/http/errors';
import type { Route } from '@keyturn/service/http/routes';
import { isThrottled } from '@keyturn/service/problem';
import type Koa from 'koa';
import type { VNode } from 'preact';
import { basePath, PATHS } from '../../oauth/discovery.js';
import { beginDeviceSignIn, isDeviceWaiting, resumeDeviceSignIn } from '../../oauth/provider/device-verification.js';
import type { ProviderHost } from '../../oauth/provider/host.js';
import { normalizeUserCode } from '../../oauth/provider/user-codes.js';
import type { RouteServices } from '../context.js';
import { sendProviderAnswer } from './authorize.js';
import { Alert } from './controls.js';
import { type Pages, pageRoute } from './pages.js';
import { readQuery } from './post-as-get.js';

function UserCodeForm({
  action,
  typed,
  message,
}: {
  action: string;
  typed: string;
  message: string | undefined;
}): VNode {
  return (
    <>
      <p>Enter the code that your device or terminal shows.</p>
      <Alert message={message} />
      <form method="post" action={action}>
        <label for="user_code">Code</label>
        <input
          id="user_code"
          name="user_code"
          value={typed}
          autocomplete="off"
          autocapitalize="characters"
          spellcheck={false}
          required
          autofocus
        />
        <button type="submit">Continue</button>
      </form>
    </>
  );
}

/**
 * RFC 8628 §3.3. A right code leads to the sign-in and consent pages. The form needs no CSRF token, because it does no
 * more than the link with the code in it, which any site can open.
 */
export function deviceRoutes(services: RouteServices, host: ProviderHost, pages: Pages): Route[] {
  const { limits, addressOf, settings } = services;
  const action = basePath(settings.issuer) + PATHS.device;

  function ask(ctx: Koa.Context, typed: string, status = 200, message?: string): void {
    ctx.status = status;
    pages.show(ctx, 'Sign in a device', <UserCodeForm {...{ action, typed, message }} />);
  }

  async function enter(ctx: Koa.Context, typed = ''): Promise<void> {
    const userCode = normalizeUserCode(typed);
    // Images and frames on another site must not use up the guesses of the visitor's address.
    const isNavigation = ['', 'document'].includes(ctx.get('sec-fetch-dest'));
    if (!userCode || !isNavigation) return ask(ctx, typed);
    try {
      // A right code does not clear the count, since anyone can get one.
      const isRight = await limits.throttle.attempt(limits.userCode(addressOf(ctx.req)), async () =>
        (await isDeviceWaiting(host, userCode)) ? ['neither', true] : ['failure', false],
      );
      if (!isRight) return ask(ctx, typed, 400, 'That code is wrong, has expired, or has already been used.');
    } catch (error) {
      if (!isThrottled(error)) throw error;
      ctx.set(toHttpError(error).headers);
      return ask(ctx, typed, 429, `${error.message}.`);
    }
    await sendProviderAnswer(services, ctx, await beginDeviceSignIn(host, ctx, userCode));
  }

  async function resume(ctx: Koa.Context): Promise<void> {
    const result = await resumeDeviceSignIn(host, ctx, readQuery(ctx));
    if (typeof result !== 'string') return sendProviderAnswer(services, ctx, result);
    ctx.status = 200;
    if (result === 'denied')
      pages.show(ctx, 'Access denied', <p>The device is not signed in. You can close this page.</p>);
    else pages.show(ctx, 'Device approved', <p>Go back to your device or terminal. You can close this page.</p>);
  }

  return [
    pageRoute('GET', PATHS.device, (ctx) => enter(ctx, readQuery(ctx).user_code)),
    pageRoute('POST', PATHS.device, async (ctx) => enter(ctx, (await readForm(ctx)).user_code)),
    pageRoute('GET', `${PATHS.device}/:uid`, resume),
  ];
}
