import type { Parameters } from '@keyturn/service/form';
import { toHttpError } from '@keyturn/service/http/errors';
import { isThrottled } from '@keyturn/service/problem';
import type Koa from 'koa';
import type { VNode } from 'preact';
import type { SignInOutcome } from '../../sign-in/sign-in.js';
import type { RefusalReason, SignInProgress } from '../../sign-in/steps/step.js';
import type { RouteServices } from '../context.js';
import { Alert, CodeField, Hidden } from './controls.js';
import type { Pages } from './pages.js';
import { Tickets } from './tickets.js';

const MESSAGES: Record<RefusalReason, string> = {
  'bad-credentials': 'The name or the password is wrong.',
  'bad-code': 'That code is wrong or already used.',
  disabled: 'This account is disabled.',
  locked: 'This account is locked.',
};

/** One page's use of the form. */
export interface FormUse {
  /** What its tickets are good for. */
  purpose: string;
  /** The client or page that the audit log names. */
  via: string;
  intro: VNode;
  /** Hidden fields for every step. */
  fields?: VNode;
}

function PasswordForm({
  use,
  username,
  message,
}: {
  use: FormUse;
  username: string;
  message: string | undefined;
}): VNode {
  return (
    <>
      {use.intro}
      <Alert message={message} />
      <form method="post">
        {use.fields}
        <label for="username">User name</label>
        <input
          id="username"
          name="username"
          value={username}
          autocomplete="username"
          autocapitalize="none"
          spellcheck={false}
          required
          autofocus={!username}
        />
        <label for="password">Password</label>
        <input
          id="password"
          name="password"
          type="password"
          autocomplete="current-password"
          required
          autofocus={!!username}
        />
        <button type="submit">Sign in</button>
      </form>
    </>
  );
}

function CodeForm({ use, ticket, message }: { use: FormUse; ticket: string; message: string | undefined }): VNode {
  return (
    <>
      <p>Enter the code from your authenticator app, or a recovery code.</p>
      <Alert message={message} />
      <form method="post">
        {use.fields}
        <Hidden name="ticket" value={ticket} />
        <CodeField />
        <button type="submit">Continue</button>
      </form>
    </>
  );
}

/** A page for each step of signing in, for every route that needs them. */
export class CredentialsForm {
  readonly tickets: Tickets;

  constructor(
    private readonly services: RouteServices,
    private readonly pages: Pages,
  ) {
    this.tickets = new Tickets(services.store, services.vault);
  }

  askPassword(ctx: Koa.Context, use: FormUse, username = '', message?: string): void {
    this.pages.show(ctx, 'Sign in', <PasswordForm use={use} username={username} message={message} />);
  }

  #askCode(ctx: Koa.Context, use: FormUse, ticket: string, message?: string): void {
    this.pages.show(ctx, 'Second factor', <CodeForm use={use} ticket={ticket} message={message} />);
  }

  /** The user, once every step has passed. Until then it answers with the next page. */
  async submit(
    ctx: Koa.Context,
    use: FormUse,
    { username = '', password = '', otp, ticket }: Parameters,
  ): Promise<SignInProgress | undefined> {
    const { signIn, addressOf } = this.services;
    const origin = { address: addressOf(ctx.req), via: use.via };
    const purpose = `next step of ${use.purpose}`;
    const again = (status: number, message: string): undefined => {
      ctx.status = status;
      if (ticket) this.#askCode(ctx, use, ticket, message);
      else this.askPassword(ctx, use, username, message);
    };
    let result: SignInOutcome;
    try {
      result = await (ticket
        ? signIn.resume(await this.tickets.open(purpose, ticket), { otp }, origin)
        : signIn.begin({ username, password, otp }, origin));
    } catch (error) {
      if (!isThrottled(error)) throw error;
      ctx.set(toHttpError(error).headers);
      return again(429, `${error.message}.`);
    }
    if (result.outcome === 'accepted') return result;
    if (result.outcome === 'rejected') return again(400, MESSAGES[result.reason]);
    if (ticket) return again(400, MESSAGES['bad-code']);
    this.#askCode(ctx, use, await this.tickets.seal(purpose, result));
    return undefined;
  }
}
