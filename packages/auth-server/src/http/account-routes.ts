import { user as userOnly } from '@keyturn/guard';
import { principal } from '@keyturn/guard/koa';
import { HttpError } from '@keyturn/service/http/errors';
import { pathParameter, type Route, route } from '@keyturn/service/http/routes';
import { z } from 'zod';
import { revokeSession } from '../sessions/ending.js';
import { listSessions } from '../sessions/list.js';
import { REFUSALS } from '../sign-in/sign-in.js';
import { paging } from './admin/access.js';
import { auditedStoreOf, callingUser, type RouteServices } from './context.js';

/** What a signed-in user can do to their own account. */
export function accountRoutes(services: RouteServices): Route[] {
  return [
    route({
      method: 'POST',
      path: '/account/password',
      summary: 'Change your password. All your sessions end',
      rule: userOnly,
      body: z.object({ currentPassword: z.string(), newPassword: z.string(), otp: z.string().optional() }),
      status: 204,
      async handle(ctx, { body }) {
        const { username } = await callingUser(services, ctx);
        const result = await services.signIn.withPassword(username, body.currentPassword, body.otp, {
          address: services.addressOf(ctx.req),
          via: 'password-change',
        });
        if (result.outcome === 'rejected')
          throw new HttpError(
            400,
            result.reason === 'code-needed' ? 'mfa_required' : 'invalid_grant',
            REFUSALS[result.reason],
          );
        await services.users.setPassword(auditedStoreOf(services, ctx), result.user, body.newPassword);
      },
    }),
    route({
      method: 'GET',
      path: '/account/sessions',
      summary: 'Your sessions',
      rule: userOnly,
      query: z.object(paging),
      async handle(ctx, { query }) {
        const { items, next } = await listSessions(services.store, {
          ...query,
          userId: (await callingUser(services, ctx)).id,
        });
        return {
          items: items.map((session) => ({ ...session, current: session.id === principal(ctx).sessionId })),
          next,
        };
      },
    }),
    {
      method: 'DELETE',
      path: '/account/sessions',
      summary: 'End all your sessions',
      rule: userOnly,
      status: 204,
      handle: async (ctx) =>
        services.users.endSessions(auditedStoreOf(services, ctx), (await callingUser(services, ctx)).username),
    },
    {
      method: 'DELETE',
      path: '/account/sessions/:id',
      summary: 'End one of your sessions',
      rule: userOnly,
      status: 204,
      handle: async (ctx) =>
        revokeSession(auditedStoreOf(services, ctx), {
          id: pathParameter(ctx, 'id'),
          userId: (await callingUser(services, ctx)).id,
        }),
    },
  ];
}
