import type Koa from 'koa';
import type { VNode } from 'preact';
import { encode } from 'uqr';
import { beginEnrolment, findEnrolment, finishEnrolment } from '../../../account/enrolment.js';
import { ACCOUNT_PATHS } from '../../../account/links.js';
import { sealUntil, unsealInTime } from '../../../keys/seals.js';
import { recoveryDigestOf, renewRecoveryCodes, turnOffOwnSecondFactor } from '../../../users/second-factor.js';
import type { RouteServices } from '../../context.js';
import { CodeField, CopyButton, Hidden, QuietLink, Ways } from '../controls.js';
import { setCookie } from '../cookies.js';
import { type Pages, seeOther } from '../pages.js';
import { accountUrl, type Task, TaskForm, taskPath } from './tasks.js';
import { continueVisit, type Visit } from './visit.js';

const ENROLMENT_COOKIE = 'keyturn_enrolment';
const CODES_COOKIE = 'keyturn_recovery_codes';
const CODES_PURPOSE = 'recovery codes';
const CODES_SHOWN_MS = 600_000;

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

const isOn = ({ user }: Visit): boolean => user.totpSecret !== null;

export function secondFactorTasks(services: RouteServices, pages: Pages): Task[] {
  const { issuer, brandName } = services.settings;
  const keep = (ctx: Koa.Context, name: string, value: string): void =>
    setCookie(ctx, issuer, name, value, { path: ACCOUNT_PATHS.account });

  /** The browser keeps new codes, sealed, so that their page can be reloaded. */
  async function handOverCodes(ctx: Koa.Context, codes: string[]): Promise<string> {
    keep(ctx, CODES_COOKIE, await sealUntil(services, CODES_PURPOSE, { codes }, services.store.now() + CODES_SHOWN_MS));
    return pages.base + taskPath('recovery-codes');
  }

  const withNewCodes =
    (show: (ctx: Koa.Context, codes: string[], visit: Visit) => void): NonNullable<Task['show']> =>
    async (ctx, visit) => {
      const kept = await unsealInTime<{ codes: string[] }>(services, CODES_PURPOSE, ctx.cookies.get(CODES_COOKIE));
      const codes = kept?.codes.filter((code) => visit.user.recoveryCodes?.includes(recoveryDigestOf(code))) ?? [];
      if (codes.length > 0) show(ctx, codes, visit);
      else seeOther(ctx, accountUrl(pages));
    };

  return [
    {
      name: 'second-factor',
      isOffered: (visit) => !isOn(visit),
      async show(ctx, visit, typed, message) {
        const { user } = visit;
        // The key stays the same through a reload and a new sign-in, since it may be in the user's app already.
        const { secret, uri, ticket } =
          (await findEnrolment(services, user, typed.enrolment ?? ctx.cookies.get(ENROLMENT_COOKIE))) ??
          (await beginEnrolment(services, user));
        keep(ctx, ENROLMENT_COOKIE, ticket);
        pages.show(
          ctx,
          'Set up a second factor',
          <TaskForm {...{ pages, visit, message }} button="Turn on">
            <p>
              Scan this with an authenticator app to protect <strong>{user.username}</strong>.
            </p>
            <QrCode text={uri} />
            <QuietLink href={uri} label="Open in an app on this device" />
            <p>
              Or type in this key: <code id="key">{secret}</code>
            </p>
            <CopyButton from="key" label="Copy key" />
            <Hidden name="enrolment" value={ticket} />
            <CodeField autofocus={false} />
          </TaskForm>,
        );
      },
      async submit(ctx, visit, { enrolment: ticket, otp }) {
        const { user, codes } = await finishEnrolment(services, visit.audited, visit.user, { ticket, otp });
        // The user needs time to put the codes away.
        await continueVisit(services, ctx, { ...visit, user }, CODES_SHOWN_MS);
        return handOverCodes(ctx, codes);
      },
    },
    {
      name: 'recovery-codes',
      show: withNewCodes((ctx, codes) =>
        pages.show(
          ctx,
          'Save your recovery codes',
          <>
            <p>
              Your second factor is on. Keep these recovery codes safe: each signs you in once without your phone. They
              can be shown for a few minutes only.
            </p>
            <ul id="codes">
              {codes.map((code) => (
                <li key={code}>
                  <code>{code}</code>
                </li>
              ))}
            </ul>
            <CopyButton from="codes" label="Copy codes" />
            <QuietLink href={pages.base + taskPath('recovery-codes.txt')} label="Download codes" />
            <Ways ways={[{ href: accountUrl(pages), label: 'Done' }]} />
          </>,
        ),
      ),
    },
    {
      name: 'recovery-codes.txt',
      show: withNewCodes((ctx, codes, { user }) => {
        ctx.attachment('recovery-codes.txt');
        ctx.body = [`Recovery codes of ${user.username} at ${brandName}. Each works once.`, '', ...codes, ''].join(
          '\n',
        );
      }),
    },
    {
      name: 'new-recovery-codes',
      isOffered: isOn,
      show: (ctx, visit, _typed, message) =>
        pages.show(
          ctx,
          'Make new recovery codes?',
          <TaskForm {...{ pages, visit, message }} button="Make new codes">
            <p>The codes that you have now will stop working.</p>
          </TaskForm>,
        ),
      async submit(ctx, { audited, user }) {
        return handOverCodes(ctx, (await renewRecoveryCodes(audited, user)).codes);
      },
    },
    {
      name: 'second-factor-off',
      isOffered: isOn,
      show: (ctx, visit, _typed, message) =>
        pages.show(
          ctx,
          'Turn off your second factor?',
          <TaskForm {...{ pages, visit, message }} button="Turn off">
            <p>
              Your password alone will then open your account, and your recovery codes stop working. This signs you out
              of your apps and your other devices.
            </p>
          </TaskForm>,
        ),
      async submit(ctx, visit) {
        await continueVisit(services, ctx, { ...visit, user: await turnOffOwnSecondFactor(visit.audited, visit.user) });
        return accountUrl(pages, 'second-factor-off');
      },
    },
  ];
}
