import type { Parameters } from '@keyturn/service/form';
import { HttpError, toHttpError } from '@keyturn/service/http/errors';
import { isThrottled } from '@keyturn/service/problem';
import { EncryptJWT, jwtDecrypt } from 'jose';
import type Koa from 'koa';
import type { RefusalReason, SignedIn, SignInOutcome } from '../../sign-in/sign-in.js';
import { findSignedIn, signInIdOf } from '../../users/queries.js';
import type { User } from '../../users/user.js';
import type { RouteServices } from '../context.js';
import { type Html, html } from './html.js';
import type { Pages } from './pages.js';

const TICKET_SECONDS = 600;

const MESSAGES: Record<Exclude<RefusalReason, 'code-needed'>, string> = {
  'bad-credentials': 'The name or the password is wrong.',
  'bad-code': 'That code is wrong or already used.',
  disabled: 'This account is disabled.',
  locked: 'This account is locked.',
};

export const alert = (message: string | undefined): Html => html`${message && html`<p role="alert">${message}</p>`}`;
export const hidden = (name: string, value: string): Html =>
  html`<input type="hidden" name="${name}" value="${value}">`;
export const codeField = html`<label for="otp">One-time code</label>
<input id="otp" name="otp" autocomplete="one-time-code" autocapitalize="none" spellcheck="false" required autofocus>`;

/** One page's use of the form. */
export interface Prompt {
  /** Tickets made for one purpose are no good for another. */
  purpose: string;
  via: string;
  intro: Html;
  /** Hidden fields for every step. */
  fields?: Html;
}

/** The steps that ask for a password and then a code, for every page that needs them. */
export class CredentialsForm {
  readonly #key: Buffer;

  constructor(
    private readonly services: RouteServices,
    private readonly pages: Pages,
  ) {
    this.#key = services.vault.derive('page tickets');
  }

  /** Carries a finished step to the next in a hidden field, sealed, so that no server has to remember it. */
  ticket(purpose: string, user: User, secret = ''): Promise<string> {
    return new EncryptJWT({ secret })
      .setProtectedHeader({ alg: 'dir', enc: 'A256GCM' })
      .setSubject(signInIdOf(user))
      .setAudience(purpose)
      .setExpirationTime(Math.floor(this.services.store.now() / 1000) + TICKET_SECONDS)
      .encrypt(this.#key);
  }

  async redeem(purpose: string, ticket: string): Promise<{ user: User; secret: string }> {
    const { store } = this.services;
    const opened = await jwtDecrypt(ticket, this.#key, { audience: purpose, currentDate: new Date(store.now()) }).catch(
      () => undefined,
    );
    const user = opened && (await findSignedIn(store.db, opened.payload.sub ?? ''));
    if (!opened || !user) throw new HttpError(400, 'invalid_request', 'This page has expired.');
    return { user, secret: String(opened.payload.secret) };
  }

  askPassword(ctx: Koa.Context, { intro, fields }: Prompt, username = '', message?: string): void {
    const form = html`${intro}${alert(message)}<form method="post">${fields}
<label for="username">User name</label>
<input id="username" name="username" value="${username}" autocomplete="username" autocapitalize="none" spellcheck="false" required ${!username && 'autofocus'}>
<label for="password">Password</label>
<input id="password" name="password" type="password" autocomplete="current-password" required ${username && 'autofocus'}>
<button>Sign in</button></form>`;
    this.pages.show(ctx, 'Sign in', form);
  }

  #askCode(ctx: Koa.Context, { fields }: Prompt, ticket: string, message?: string): void {
    const form = html`<p>Enter the code from your authenticator app, or a recovery code.</p>${alert(message)}
<form method="post">${fields}${hidden('ticket', ticket)}${codeField}<button>Continue</button></form>`;
    this.pages.show(ctx, 'Second factor', form);
  }

  /** The user, once every step has passed. Until then it answers with the next page. */
  async submit(
    ctx: Koa.Context,
    prompt: Prompt,
    { username = '', password = '', otp, ticket }: Parameters,
  ): Promise<SignedIn | undefined> {
    const { signIn, addressOf } = this.services;
    const origin = { address: addressOf(ctx.req), via: prompt.via };
    const purpose = `code for ${prompt.purpose}`;
    const again = (status: number, message: string): undefined => {
      ctx.status = status;
      if (ticket) this.#askCode(ctx, prompt, ticket, message);
      else this.askPassword(ctx, prompt, username, message);
    };
    let result: SignInOutcome;
    try {
      result = await (ticket
        ? signIn.withCode((await this.redeem(purpose, ticket)).user, otp ?? '', origin)
        : signIn.withPassword(username, password, otp, origin));
    } catch (error) {
      if (!isThrottled(error)) throw error;
      ctx.set(toHttpError(error).headers);
      return again(429, `${error.message}.`);
    }
    if (result.outcome === 'accepted') return result;
    if (result.reason !== 'code-needed') return again(400, MESSAGES[result.reason]);
    this.#askCode(ctx, prompt, await this.ticket(purpose, result.user));
    return undefined;
  }
}
