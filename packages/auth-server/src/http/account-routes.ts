import { user as userOnly } from '@keyturn/guard';
import { principal } from '@keyturn/guard/koa';
import { HttpError } from '@keyturn/service/http/errors';
import { pathParameter, type Route, route } from '@keyturn/service/http/routes';
import { z } from 'zod';
import { REFUSALS } from '../sign-in/sign-in.js';
import { revokeSession } from '../tokens/revoke.js';
import { listSessions } from '../tokens/session-list.js';
import { paging } from './admin/access.js';
import { actingIn, callingUser, type Web } from './context.js';

/** What a signed-in user can do to their own account. */
export function accountRoutes(web: Web): Route[] {
  return [
    route({
      method: 'POST',
      path: '/account/password',
      summary: 'Change your password. All your sessions end',
      rule: userOnly,
      body: z.object({ currentPassword: z.string(), newPassword: z.string(), otp: z.string().optional() }),
      status: 204,
      async handle(ctx, { body }) {
        const { username } = await callingUser(web, ctx);
        const result = await web.signIn.withPassword(username, body.currentPassword, body.otp, {
          address: web.addressOf(ctx.req),
          via: 'password-change',
        });
        if (result.outcome === 'rejected')
          throw new HttpError(
            400,
            result.reason === 'code-needed' ? 'mfa_required' : 'invalid_grant',
            REFUSALS[result.reason],
          );
        await web.users.setPassword(actingIn(web, ctx), result.user, body.newPassword);
      },
    }),
    route({
      method: 'GET',
      path: '/account/sessions',
      summary: 'Your sessions',
      rule: userOnly,
      query: z.object(paging),
      async handle(ctx, { query }) {
        const { items, next } = await listSessions(web.store, { ...query, userId: (await callingUser(web, ctx)).id });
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
      handle: async (ctx) => web.users.endSessions(actingIn(web, ctx), (await callingUser(web, ctx)).username),
    },
    {
      method: 'DELETE',
      path: '/account/sessions/:id',
      summary: 'End one of your sessions',
      rule: userOnly,
      status: 204,
      handle: async (ctx) =>
        revokeSession(actingIn(web, ctx), { id: pathParameter(ctx, 'id'), userId: (await callingUser(web, ctx)).id }),
    },
  ];
}
