import type { Route } from '@keyturn/service/http/routes';
import { codeOf } from '@keyturn/service/problem';
import type Koa from 'koa';
import { confirmAddress } from '../../account/addresses.js';
import { ACCOUNT_PATHS, ADDRESS_PURPOSES, DEAD_LINK, PASSWORD_PURPOSES, requireLink } from '../../account/links.js';
import { setPasswordByLink } from '../../account/recovery.js';
import type { ActionPurpose, LiveAction } from '../../users/action-tokens.js';
import type { RouteServices } from '../context.js';
import { Alert, Form, KnownUser, NewPasswordField, QuietLink, type Way } from './controls.js';
import { refusalOf } from './forms.js';
import { type Pages, pageRoute, seeOther } from './pages.js';

interface LinkPage {
  path: string;
  purposes: readonly ActionPurpose[];
  ask(ctx: Koa.Context, action: LiveAction, message?: string): void;
  spend(token: string, newPassword: string, address: string): Promise<LiveAction>;
  done: [title: string, text: string];
  ifDead: [advice: string, ways: (Way | undefined)[]];
}

/** The pages that mailed links open. Only their button spends the link, since mail scanners open every link too. */
export function linkRoutes(services: RouteServices, pages: Pages): Route[] {
  const { store, settings } = services;
  const signIn = { ...pages.wayToAccount, label: 'Sign in' };
  const askAgain = settings.mailUrl
    ? { href: pages.base + ACCOUNT_PATHS.forgot, label: 'Ask for a new link' }
    : undefined;

  const password: LinkPage = {
    path: ACCOUNT_PATHS.setPassword,
    purposes: PASSWORD_PURPOSES,
    ask: (ctx, { user, purpose }, message) =>
      pages.show(
        ctx,
        purpose === 'reset' ? 'Choose a new password' : 'Choose a password',
        <Form>
          <p>
            {purpose === 'reset' ? 'This signs you out on every device.' : 'This finishes setting up your account.'}
          </p>
          <Alert message={message} />
          <KnownUser username={user.username} />
          <NewPasswordField minLength={settings.passwordMinLength} autofocus />
          <button type="submit">Set password</button>
        </Form>,
      ),
    spend: (token, newPassword, address) => setPasswordByLink(services, { token, newPassword, address }),
    done: ['Your password is set', 'Sign in with it now.'],
    ifDead: [
      'If you have already set a password, sign in with it. For a new invitation, ask an administrator.',
      [askAgain, signIn],
    ],
  };

  const address: LinkPage = {
    path: ACCOUNT_PATHS.confirmAddress,
    purposes: ADDRESS_PURPOSES,
    ask: (ctx, { user, email }, message) =>
      pages.show(
        ctx,
        'Confirm your address',
        <Form>
          <p>
            Is <strong>{email ?? user.email}</strong> the address of your account <strong>{user.username}</strong>?
          </p>
          <p>If that account is not yours, close this page: its owner could pass for you in apps that go by address.</p>
          <Alert message={message} />
          <button type="submit">Confirm</button>
          <QuietLink href={pages.wayToAccount.href} label="Cancel" />
        </Form>,
      ),
    spend: (token, _newPassword, from) => confirmAddress(services, token, from),
    done: ['Your address is verified', 'A link to reset your password can now be sent there.'],
    ifDead: ['Your account shows whether your address is verified, and can send a new link.', [pages.wayToAccount]],
  };

  function routesOf({ path, purposes, ask, spend, done, ifDead: [advice, ways] }: LinkPage): Route[] {
    const tokenOf = (ctx: Koa.Context): string => String(ctx.query.token ?? '');

    async function withLink(ctx: Koa.Context, go: (action: LiveAction) => Promise<void> | void): Promise<void> {
      try {
        await go(await requireLink(store, tokenOf(ctx), purposes));
      } catch (error) {
        if (codeOf(error) !== DEAD_LINK) throw error;
        pages.tell(ctx, 'This link no longer works', `${refusalOf(ctx, error)}. ${advice}`, ways);
      }
    }

    async function submit(ctx: Koa.Context, action: LiveAction, newPassword = ''): Promise<void> {
      try {
        const { clientId } = await spend(tokenOf(ctx), newPassword, services.addressOf(ctx.req));
        seeOther(ctx, `${pages.base}${path}/done${clientId ? `?${new URLSearchParams({ app: clientId })}` : ''}`);
      } catch (error) {
        if (codeOf(error) === DEAD_LINK) throw error;
        ask(ctx, action, refusalOf(ctx, error));
      }
    }

    return [
      pageRoute('GET', path, (ctx) => withLink(ctx, (action) => ask(ctx, action))),
      pages.form(path, (ctx, fields) => withLink(ctx, (action) => submit(ctx, action, fields.newPassword))),
      pageRoute('GET', `${path}/done`, (ctx) =>
        pages.tell(ctx, ...done, [pages.wayToApp(String(ctx.query.app ?? ''), 'Go to'), pages.wayToAccount]),
      ),
    ];
  }

  return [password, address].flatMap(routesOf);
}
