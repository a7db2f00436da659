import type { Parameters } from '@keyturn/service/form';
import { invalid } from '@keyturn/service/problem';
import { parsed } from '@keyturn/service/validate';
import type Koa from 'koa';
import type { VNode } from 'preact';
import { namesIn } from '../../account/profile.js';
import { requestReset } from '../../account/recovery.js';
import { type Registration, register } from '../../account/registration.js';
import { spanInWords } from '../../account/wording.js';
import { passwordUrlOf } from '../../sign-in/settings.js';
import type { SignInOutcome } from '../../sign-in/sign-in.js';
import type { RefusalReason, SignInProgress } from '../../sign-in/steps/step.js';
import { typedAddress, username as validName } from '../../users/fields.js';
import { DATABASE_SOURCE } from '../../users/user.js';
import type { RouteServices } from '../context.js';
import type { Way } from './controls.js';
import { setCookie } from './cookies.js';
import {
  CodeForm,
  ForgotForm,
  Links,
  OutsideSources,
  PasswordForm,
  ReplacementForm,
  SignUpForm,
} from './credential-forms.js';
import { formCookieOf, refusalOf } from './forms.js';
import { type Pages, seeOther } from './pages.js';
import { keepRefusal } from './repeats.js';
import { openTicket, sealTicket, type Ticket } from './tickets.js';

const TICKET_COOKIE = 'keyturn_step';

const REFUSAL_MESSAGES: Record<RefusalReason, string> = {
  'bad-credentials': 'The name or the password is wrong.',
  'bad-code': 'That code is wrong or already used.',
  disabled: 'This account is disabled.',
  locked: 'This account is locked.',
};

/** The parameter `step` of the page's URL, so that each can be reloaded. */
export type Step = 'password' | 'next' | 'create' | 'forgot' | 'sent';

/** One page's use of the form. */
export interface FormUse {
  /** Absent on the account page. */
  clientId?: string;
  intro: VNode;
  loginHint?: string | undefined;
}

/** All that leads to a signed-in user, for every page that needs one: each step, signing up, and a forgotten password. */
export class CredentialsForm {
  constructor(
    private readonly services: RouteServices,
    private readonly pages: Pages,
  ) {}

  wayTo(ctx: Koa.Context, step: Step, label = ''): Way {
    return { href: this.pages.here(ctx, { step, done: undefined }), label };
  }

  get #hasLocalUsers(): boolean {
    return this.services.settings.signIn.some(({ type }) => type === DATABASE_SOURCE);
  }

  get #canMailLinks(): boolean {
    return this.services.settings.mailUrl !== undefined && this.#hasLocalUsers;
  }

  /** `step` is for a URL that names none. */
  async show(ctx: Koa.Context, use: FormUse, step: Step = 'password'): Promise<void> {
    const asked = ctx.query.step ?? step;
    const typed = { username: use.loginHint };
    if (asked === 'create' && this.services.settings.registration) return this.#askSignUp(ctx, use, {});
    if (asked === 'forgot') return this.#askWhoForgot(ctx, typed);
    if (asked === 'sent') return this.#sayLinkIsSent(ctx);
    const sealed = asked === 'next' ? ctx.cookies.get(TICKET_COOKIE) : undefined;
    const ticket = await openTicket(this.services, formCookieOf(ctx) ?? '', sealed);
    if (sealed && ticket) this.#askNext(ctx, ticket, sealed);
    else this.#askPassword(ctx, use, typed);
  }

  #askPassword(ctx: Koa.Context, use: FormUse, typed: Parameters, message?: string): void {
    const { settings } = this.services;
    const hasHelp = this.#canMailLinks || settings.signIn.some(({ name }) => passwordUrlOf(settings.signIn, name));
    const ways = [
      hasHelp && this.wayTo(ctx, 'forgot', 'Forgot your password?'),
      settings.registration && this.wayTo(ctx, 'create', 'Create an account'),
    ];
    this.pages.show(
      ctx,
      'Sign in',
      <>
        {use.intro}
        <PasswordForm {...{ settings, typed, message }} />
        <Links ways={ways} />
      </>,
    );
  }

  #askNext(ctx: Koa.Context, { asksFor, user }: Ticket, ticket: string, message?: string): void {
    const { settings } = this.services;
    this.pages.show(
      ctx,
      asksFor === 'otp' ? 'Second factor' : 'Choose a password',
      <>
        {asksFor === 'otp' ? (
          <CodeForm {...{ ticket, message }} />
        ) : (
          <ReplacementForm {...{ settings, ticket, message }} username={user.username} />
        )}
        <Links ways={[this.wayTo(ctx, 'password', 'Back to sign-in')]} />
      </>,
    );
  }

  #askSignUp(ctx: Koa.Context, use: FormUse, typed: Parameters, message?: string): void {
    this.pages.show(
      ctx,
      'Create an account',
      <>
        {use.intro}
        <SignUpForm settings={this.services.settings} {...{ typed, message }} />
        <Links ways={[this.wayTo(ctx, 'password', 'I already have an account')]} />
      </>,
    );
  }

  #askWhoForgot(ctx: Koa.Context, typed: Parameters, message?: string): void {
    const { settings } = this.services;
    this.pages.show(
      ctx,
      'Forgot your password?',
      <>
        {this.#canMailLinks && <ForgotForm {...{ settings, typed, message }} />}
        {this.#hasLocalUsers && !this.#canMailLinks && (
          <p>Ask an administrator for a link with which to choose a new one.</p>
        )}
        <OutsideSources settings={settings} />
        <Links ways={[this.wayTo(ctx, 'password', 'Back to sign-in')]} />
      </>,
    );
  }

  #sayLinkIsSent(ctx: Koa.Context): void {
    const lifetime = spanInWords(this.services.settings.resetLinkTtl);
    const text = `If that account exists and has a verified address, a link is on its way there. It works for ${lifetime}. If none comes, look in your spam folder, or ask an administrator.`;
    this.pages.tell(ctx, 'Check your mail', text, [this.wayTo(ctx, 'password', 'Back to sign-in')]);
  }

  /** The user, once every step has passed. Until then it answers with the next page, or with this one and the reason. */
  async submit(ctx: Koa.Context, use: FormUse, fields: Parameters): Promise<SignInProgress | undefined> {
    const { signIn, addressOf, settings } = this.services;
    const { username = '', password = '', otp, newPassword, ticket: sealed, intent } = fields;
    const { clientId } = use;
    const origin = { address: addressOf(ctx.req), via: clientId === undefined ? 'account-page' : `client:${clientId}` };
    let askAgain = (message: string): void => this.#askPassword(ctx, use, fields, message);
    try {
      if (intent === 'forgot') {
        askAgain = (message) => this.#askWhoForgot(ctx, fields, message);
        await requestReset(this.services, { name: username, address: origin.address, clientId });
        return void seeOther(ctx, this.wayTo(ctx, 'sent').href);
      }
      if (intent === 'create') {
        if (!settings.registration) throw invalid('Registration is off');
        askAgain = (message) => this.#askSignUp(ctx, use, fields, message);
        const user = await register(this.services, registrationIn(fields), { address: origin.address, clientId });
        return await this.#follow(ctx, await signIn.resume({ user, amr: ['pwd'] }, {}, origin));
      }
      if (sealed === undefined) return await this.#follow(ctx, await signIn.begin({ username, password, otp }, origin));
      const ticket = await openTicket(this.services, formCookieOf(ctx) ?? '', sealed);
      if (!ticket) throw invalid('This page has expired. Sign in again');
      askAgain = (message) => this.#askNext(ctx, ticket, sealed, message);
      const result = await signIn.resume(ticket, { otp, newPassword }, origin);
      if (result.outcome === 'rejected') keepRefusal(ctx);
      if (result.outcome === 'incomplete' && result.missing[0] === ticket.asksFor) throw invalid('Fill in the field');
      return await this.#follow(ctx, result);
    } catch (error) {
      return void askAgain(refusalOf(ctx, error));
    }
  }

  async #follow(ctx: Koa.Context, result: SignInOutcome): Promise<SignInProgress | undefined> {
    if (result.outcome === 'rejected') throw invalid(REFUSAL_MESSAGES[result.reason]);
    const keep = (ticket: string | null): void =>
      setCookie(ctx, this.services.settings.issuer, TICKET_COOKIE, ticket, { path: ctx.path });
    if (result.outcome === 'accepted') {
      if (ctx.cookies.get(TICKET_COOKIE)) keep(null);
      return result;
    }
    keep(await sealTicket(this.services, formCookieOf(ctx) ?? '', { ...result, asksFor: result.missing[0] }));
    return void seeOther(ctx, this.wayTo(ctx, 'next').href);
  }
}

function registrationIn({ username = '', email = '', newPassword = '', ...fields }: Parameters): Registration {
  return {
    username: parsed(validName, username.trim(), 'The user name'),
    email: parsed(typedAddress, email, 'The address'),
    ...namesIn(fields),
    password: newPassword,
  };
}
