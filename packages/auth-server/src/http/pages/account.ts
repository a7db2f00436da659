import { readForm } from '@keyturn/service/http/body';
import type { Route } from '@keyturn/service/http/routes';
import type Koa from 'koa';
import { renderSVG } from 'uqr';
import { enrol, enrolmentUri, newTotpSecret, resetSecondFactor, stepOf } from '../../users/second-factor.js';
import type { User } from '../../users/user.js';
import type { RouteServices } from '../context.js';
import { alert, CredentialsForm, codeField, hidden } from './credentials.js';
import { Html, html } from './html.js';
import { type Pages, pageRoute } from './pages.js';

const PURPOSE = 'account';
const PROMPT = { purpose: PURPOSE, via: 'account-page', intro: html`<p>to set up or turn off your second factor</p>` };

/** Always asks for the password and sets no cookie, so there is no sign-in for another site to ride on. */
export function accountPageRoutes(services: RouteServices, pages: Pages): Route[] {
  const { store, vault, settings } = services;
  const form = new CredentialsForm(services, pages);

  async function showEnrolment(ctx: Koa.Context, user: User, secret: string, message?: string): Promise<void> {
    const qr = new Html(renderSVG(enrolmentUri(secret, settings.brandName, user.username), { border: 3 }));
    const content = html`<p>Scan this with an authenticator app to protect <strong>${user.username}</strong>.</p>
<div role="img" aria-label="QR code for an authenticator app">${qr}</div><p>Or type in this key: <code id="key">${secret}</code></p>${alert(message)}
<form method="post">${hidden('account', await form.ticket(PURPOSE, user, secret))}${codeField}<button>Turn on</button></form>`;
    pages.show(ctx, 'Set up a second factor', content);
  }

  async function showEnrolled(ctx: Koa.Context, user: User): Promise<void> {
    const left = String(JSON.parse(user.recoveryCodes ?? '[]').length);
    const content = html`<p><strong>${user.username}</strong> has ${left} recovery codes left. For a new phone or new codes, turn it off and set it up again.</p>
<form method="post">${hidden('account', await form.ticket(PURPOSE, user))}<button>Turn off</button></form>`;
    pages.show(ctx, 'Second factor is on', content);
  }

  async function confirm(ctx: Koa.Context, ticket: string, code: string): Promise<void> {
    const { user, secret } = await form.redeem(PURPOSE, ticket);
    const audited = { ...store, actor: `user:${user.username}`, address: services.addressOf(ctx.req) };
    if (!secret) {
      await resetSecondFactor(audited, user);
      return pages.show(
        ctx,
        'Second factor is off',
        html`<p>You have been signed out everywhere. <a href="">Set it up again</a></p>`,
      );
    }
    const step = stepOf(secret, code, store.now());
    if (step === undefined) {
      ctx.status = 400;
      return showEnrolment(ctx, user, secret, 'That code is wrong. Check the time on your phone.');
    }
    const codes = await enrol(audited, vault, user, secret, step);
    const content = html`<p>You have been signed out everywhere. Keep these recovery codes safe: each signs you in once without your phone, and they are not shown again.</p>
<ul>${codes.map((recovery) => html`<li><code>${recovery}</code></li>`)}</ul>`;
    pages.show(ctx, 'Second factor is on', content);
  }

  return [
    pageRoute('GET', '/account', (ctx) => form.askPassword(ctx, PROMPT)),
    pageRoute('POST', '/account', async (ctx) => {
      const fields = await readForm(ctx);
      if (fields.account) return confirm(ctx, fields.account, fields.otp ?? '');
      const { user } = (await form.submit(ctx, PROMPT, fields)) ?? {};
      if (user) await (user.totpSecret ? showEnrolled(ctx, user) : showEnrolment(ctx, user, newTotpSecret()));
    }),
  ];
}
