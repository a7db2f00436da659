import { readForm } from '@keyturn/service/http/body';
import type { Route } from '@keyturn/service/http/routes';
import type Koa from 'koa';
import type { VNode } from 'preact';
import { encode } from 'uqr';
import { basePath } from '../../oauth/discovery.js';
import type { SignInProgress } from '../../sign-in/steps/step.js';
import { enrol, enrolmentUri, newTotpSecret, resetSecondFactor, stepOf } from '../../users/second-factor.js';
import type { User } from '../../users/user.js';
import type { RouteServices } from '../context.js';
import { Alert, CodeField, CodeList, Hidden } from './controls.js';
import { CredentialsForm } from './credentials.js';
import type { Pages } from './pages.js';
import { pageRoute } from './pages.js';
import type { Ticket } from './tickets.js';

const PURPOSE = 'account';
const FORM_USE = { purpose: PURPOSE, via: 'account-page', intro: <p>to set up or turn off your second factor</p> };

function QrCode({ text }: { text: string }): VNode {
  const { size, data } = encode(text, { border: 3 });
  const squares = data.flatMap((row, y) => row.map((isDark, x) => (isDark ? `M${x} ${y}h1v1h-1z` : '')));
  return (
    <svg role="img" aria-label="QR code for an authenticator app" viewBox={`0 0 ${size} ${size}`}>
      <rect width={size} height={size} fill="white" />
      <path d={squares.join('')} fill="black" />
    </svg>
  );
}

interface EnrolmentProps {
  username: string;
  uri: string;
  secret: string;
  ticket: string;
  message: string | undefined;
}

function Enrolment({ username, uri, secret, ticket, message }: EnrolmentProps): VNode {
  return (
    <>
      <p>
        Scan this with an authenticator app to protect <strong>{username}</strong>.
      </p>
      <QrCode text={uri} />
      <p>
        Or type in this key: <code id="key">{secret}</code>
      </p>
      <Alert message={message} />
      <form method="post">
        <Hidden name="account" value={ticket} />
        <CodeField />
        <button type="submit">Turn on</button>
      </form>
    </>
  );
}

function Enrolled({ user, ticket }: { user: User; ticket: string }): VNode {
  return (
    <>
      <p>
        <strong>{user.username}</strong> has {user.recoveryCodes?.length ?? 0} recovery codes left. For a new phone or
        new codes, turn it off and set it up again.
      </p>
      <form method="post">
        <Hidden name="account" value={ticket} />
        <button type="submit">Turn off</button>
      </form>
    </>
  );
}

function RecoveryCodes({ codes }: { codes: readonly string[] }): VNode {
  return (
    <>
      <p>
        You have been signed out everywhere. Keep these recovery codes safe: each signs you in once without your phone,
        and they are not shown again.
      </p>
      <CodeList items={codes} />
    </>
  );
}

/** Always asks for the password and sets no cookie, so there is no sign-in for another site to ride on. */
export function accountPageRoutes(services: RouteServices, pages: Pages): Route[] {
  const { store, vault, settings } = services;
  const form = new CredentialsForm(services, pages);

  async function showEnrolment(
    ctx: Koa.Context,
    progress: SignInProgress,
    secret: string,
    message?: string,
  ): Promise<void> {
    const { username } = progress.user;
    const uri = enrolmentUri(secret, settings.brandName, username);
    const ticket = await form.tickets.seal(PURPOSE, { ...progress, secret });
    pages.show(ctx, 'Set up a second factor', <Enrolment {...{ username, uri, secret, ticket, message }} />);
  }

  async function confirm(ctx: Koa.Context, { secret, ...progress }: Ticket, code: string): Promise<void> {
    const { user } = progress;
    const audited = { ...store, actor: `user:${user.username}`, address: services.addressOf(ctx.req) };
    if (!secret) {
      await resetSecondFactor(audited, user);
      return pages.show(
        ctx,
        'Second factor is off',
        <p>
          You have been signed out everywhere. <a href={`${basePath(settings.issuer)}/account`}>Set it up again</a>
        </p>,
      );
    }
    const step = stepOf(secret, code, store.now());
    if (step === undefined) {
      ctx.status = 400;
      return showEnrolment(ctx, progress, secret, 'That code is wrong. Check the time on your phone.');
    }
    pages.show(ctx, 'Second factor is on', <RecoveryCodes codes={await enrol(audited, vault, user, secret, step)} />);
  }

  return [
    pageRoute('GET', '/account', (ctx) => form.askPassword(ctx, FORM_USE)),
    pageRoute('POST', '/account', async (ctx) => {
      const fields = await readForm(ctx);
      if (fields.account) return confirm(ctx, await form.tickets.open(PURPOSE, fields.account), fields.otp ?? '');
      const progress = await form.submit(ctx, FORM_USE, fields);
      if (!progress) return;
      if (!progress.user.totpSecret) return showEnrolment(ctx, progress, newTotpSecret());
      pages.show(
        ctx,
        'Second factor is on',
        <Enrolled user={progress.user} ticket={await form.tickets.seal(PURPOSE, progress)} />,
      );
    }),
  ];
}
