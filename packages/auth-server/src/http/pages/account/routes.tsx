import type { Route } from '@keyturn/service/http/routes';
import type Koa from 'koa';
import { allowedAppsOf, withdrawConsent } from '../../../account/allowed-apps.js';
import { browserDeviceId, describeUserAgent, devicesOf, signOutDevice } from '../../../account/devices.js';
import { ACCOUNT_PATHS } from '../../../account/links.js';
import { pendingAddressOf } from '../../../users/action-tokens.js';
import type { RouteServices } from '../../context.js';
import { Alert, Done } from '../controls.js';
import { CredentialsForm, type FormUse } from '../credentials.js';
import { type Pages, pageRoute, seeOther } from '../pages.js';
import { Overview } from './overview.js';
import { profileTasks } from './profile.js';
import { secondFactorTasks } from './second-factor.js';
import { accountUrl, OUTCOMES, type Task, taskRoutes } from './tasks.js';
import { beginVisit, findVisit, type Visit } from './visit.js';

const INTRO = <p>to look after your account</p>;

function accessTasks(services: RouteServices, pages: Pages): Task[] {
  return [
    {
      name: 'withdraw',
      async submit(_ctx, { audited, user }, { id = '' }) {
        await withdrawConsent(services, audited, user, id);
        return accountUrl(pages, 'withdrawn');
      },
    },
    {
      name: 'end-device',
      async submit(_ctx, { audited, user, browserId }, { id = '' }) {
        await signOutDevice(audited, user, id);
        return accountUrl(pages, id === browserDeviceId(browserId) ? 'signed-out' : 'device-ended');
      },
    },
    {
      name: 'end-all',
      async submit(_ctx, { audited, user }) {
        await services.users.endSessions(audited, user.username);
        return accountUrl(pages, 'signed-out');
      },
    },
  ];
}

export function accountPageRoutes(services: RouteServices, pages: Pages): Route[] {
  const { store, settings } = services;
  const form = new CredentialsForm(services, pages);

  function formUseOf({ query: { done } }: Koa.Context): FormUse {
    const intro = (
      <>
        {INTRO}
        <Done message={done === 'signed-out' ? OUTCOMES[done] : undefined} />
        <Alert message={done === 'expired' ? OUTCOMES[done] : undefined} />
      </>
    );
    return { intro };
  }

  async function showOverview(ctx: Koa.Context, visit: Visit): Promise<void> {
    const { user, browserId } = visit;
    const { devices: found, hasMore: hasMoreDevices } = await devicesOf(store, user);
    const devices = await Promise.all(
      found.map(async (device) => ({
        ...device,
        description: await describeUserAgent(device.userAgent),
        isThis: device.id === browserDeviceId(browserId),
      })),
    );
    const outcome = Object.entries(OUTCOMES).find(([name]) => name === ctx.query.done && name !== 'signed-out')?.[1];
    const [apps, pendingAddress] = [await allowedAppsOf(services, user), await pendingAddressOf(store, user)];
    pages.show(
      ctx,
      'Your account',
      <Overview {...{ pages, settings, visit, outcome, pendingAddress, apps, devices, hasMoreDevices }} />,
    );
  }

  const tasks = [profileTasks, secondFactorTasks, accessTasks].flatMap((tasksOf) => tasksOf(services, pages));
  return [
    pages.entry(ACCOUNT_PATHS.account, async (ctx) => {
      const isForgotStep = ctx.query.step === 'forgot' || ctx.query.step === 'sent';
      const visit = isForgotStep ? undefined : await findVisit(services, ctx);
      await (visit ? showOverview(ctx, visit) : form.show(ctx, formUseOf(ctx)));
    }),
    pages.form(ACCOUNT_PATHS.account, async (ctx, fields) => {
      const signedIn = await form.submit(ctx, { intro: INTRO }, fields);
      if (!signedIn) return;
      await beginVisit(services, ctx, signedIn.user);
      seeOther(ctx, accountUrl(pages));
    }),
    pageRoute('GET', ACCOUNT_PATHS.forgot, (ctx) => seeOther(ctx, `${accountUrl(pages)}?step=forgot`)),
    ...tasks.flatMap((task) => taskRoutes(services, pages, task)),
  ];
}
