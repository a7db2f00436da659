import { permitAll } from '@keyturn/guard';
import { type Route, route } from '@keyturn/service/http/routes';
import { z } from 'zod';
import { confirmAddress } from '../../account/addresses.js';
import { ACCOUNT_PATHS } from '../../account/links.js';
import { requestReset, setPasswordByLink } from '../../account/recovery.js';
import type { RouteServices } from '../context.js';

/** For users who cannot sign in, or come with a link's token. */
export function recoveryRoutes(services: RouteServices): Route[] {
  const open = { method: 'POST', rule: permitAll } as const;
  return [
    route({
      ...open,
      path: ACCOUNT_PATHS.forgot,
      summary: 'Ask for a reset link, by name or e-mail address. The answer is the same whether or not it is known',
      body: z.strictObject({ username: z.string() }),
      status: 202,
      async handle(ctx, { body }) {
        await requestReset(services, { name: body.username, address: services.addressOf(ctx.req) });
        return {};
      },
    }),
    route({
      ...open,
      path: '/account/reset',
      summary: 'Set a password with the token of a reset link or an invitation. All sessions end',
      body: z.strictObject({ token: z.string(), newPassword: z.string() }),
      status: 204,
      handle: (ctx, { body }) => setPasswordByLink(services, { ...body, address: services.addressOf(ctx.req) }),
    }),
    route({
      ...open,
      path: '/account/verify',
      summary: 'Verify or change an e-mail address with the token of its link',
      body: z.strictObject({ token: z.string() }),
      status: 204,
      handle: (ctx, { body }) => confirmAddress(services, body.token, services.addressOf(ctx.req)),
    }),
  ];
}
