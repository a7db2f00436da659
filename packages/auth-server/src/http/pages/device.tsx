import { readForm } from '@keyturn/service/http/body';
import type { Route } from '@keyturn/service/http/routes';
import { invalid } from '@keyturn/service/problem';
import type Koa from 'koa';
import type { VNode } from 'preact';
import { basePath, PATHS } from '../../oauth/discovery.js';
import { beginDeviceSignIn, isDeviceWaiting, resumeDeviceSignIn } from '../../oauth/provider/device-verification.js';
import type { ProviderHost } from '../../oauth/provider/host.js';
import { normalizeUserCode } from '../../oauth/provider/user-codes.js';
import type { RouteServices } from '../context.js';
import { sendProviderAnswer } from './authorize.js';
import { Alert, Field } from './controls.js';
import { refusalOf } from './forms.js';
import { type Pages, pageRoute, seeOther } from './pages.js';
import { readQuery } from './post-as-get.js';
import { resumeRoute } from './resume.js';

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
        <Field label="Code" name="user_code" value={typed} autocomplete="off" autocapitalize="characters" autofocus />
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
  const wayToForm = { href: action, label: 'Enter a code' };

  function ask(ctx: Koa.Context, typed: string, message?: string): void {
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
      if (!isRight) throw invalid('That code is wrong, has expired, or has already been used');
    } catch (error) {
      return ask(ctx, typed, refusalOf(ctx, error));
    }
    ctx.state.wayOn = wayToForm;
    await sendProviderAnswer(services, ctx, await beginDeviceSignIn(host, ctx, userCode));
  }

  async function resume(ctx: Koa.Context): Promise<void> {
    ctx.state.wayOn = wayToForm;
    const result = await resumeDeviceSignIn(host, ctx, readQuery(ctx));
    if (typeof result !== 'string') return sendProviderAnswer(services, ctx, result);
    seeOther(ctx, `${action}?outcome=${result}`);
  }

  async function show(ctx: Koa.Context): Promise<void> {
    const { outcome, user_code } = readQuery(ctx);
    if (outcome === 'denied') pages.tell(ctx, 'Access denied', 'The device is not signed in. You can close this page.');
    else if (outcome === 'approved')
      pages.tell(ctx, 'Device approved', 'Go back to your device or terminal. You can close this page.');
    else await enter(ctx, user_code);
  }

  return [
    pages.entry(PATHS.device, show),
    pageRoute('POST', PATHS.device, async (ctx) => enter(ctx, (await readForm(ctx)).user_code)),
    resumeRoute(services, PATHS.device, resume),
  ];
}
