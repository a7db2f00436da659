import { user as userOnly } from '@keyturn/guard';
import { principal } from '@keyturn/guard/koa';
import { HttpError } from '@keyturn/service/http/errors';
import { pathParameter, type Route, route } from '@keyturn/service/http/routes';
import type Koa from 'koa';
import { z } from 'zod';
import { revokeSession } from '../sessions/ending.js';
import { listOwnSessions } from '../sessions/list.js';
import { requireAccepted } from '../sign-in/sign-in.js';
import { rootOf } from '../storage/timeline-ids.js';
import type { User } from '../users/user.js';
import { paging } from './admin/access.js';
import { auditedStoreOf, callingUser, type RouteServices } from './context.js';

const isBrowserGrant = (name: string): boolean => name === 'authorization_code' || name === 'device_code';

/** An app that was let in by a consent page has its scopes, and no say over the account itself. */
async function accountOwner(services: RouteServices, ctx: Koa.Context): Promise<User> {
  const user = await callingUser(services, ctx);
  const { clientId = '', sessionId = '', actor } = principal(ctx);
  // An exchanged token names the service as its client, whatever app the user let in.
  if (actor === clientId)
    throw new HttpError(403, 'access_denied', 'The account API is not for a service that acts for a user');
  const client = await services.clients.find(clientId);
  const stored = await services.sessions.load(rootOf(sessionId));
  // An access token can outlast its session's row. Then only the client tells how the session may have begun.
  const couldBeFromBrowser = stored ? stored.session.browserId !== null : client?.grants.some(isBrowserGrant);
  if (!client || (couldBeFromBrowser && !client.firstParty))
    throw new HttpError(403, 'access_denied', 'The account API is for first-party apps only');
  return user;
}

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
        const { username } = await accountOwner(services, ctx);
        const answers = { username, password: body.currentPassword, otp: body.otp };
        const origin = { address: services.addressOf(ctx.req), via: 'password-change' };
        const { user } = requireAccepted(await services.signIn.begin(answers, origin));
        await services.users.setPassword(auditedStoreOf(services, ctx), user, body.newPassword);
      },
    }),
    route({
      method: 'GET',
      path: '/account/sessions',
      summary: 'Your sessions',
      rule: userOnly,
      query: z.object(paging),
      async handle(ctx, { query }) {
        const { items, next } = await listOwnSessions(services.store, {
          ...query,
          userId: (await accountOwner(services, ctx)).id,
        });
        return {
          items: items.map((session) => ({
            ...session,
            current: session.id === rootOf(principal(ctx).sessionId ?? ''),
          })),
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
        services.users.endSessions(auditedStoreOf(services, ctx), (await accountOwner(services, ctx)).username),
    },
    {
      method: 'DELETE',
      path: '/account/sessions/:id',
      summary: 'End one of your sessions',
      rule: userOnly,
      status: 204,
      async handle(ctx) {
        const [id, { id: userId }] = [pathParameter(ctx, 'id'), await accountOwner(services, ctx)];
        // The token proves whose its own session is, even if a restore has lost the row.
        const isOwn = id === principal(ctx).sessionId && !principal(ctx).claims.byLegacyKey;
        await revokeSession(auditedStoreOf(services, ctx), isOwn ? { id } : { id, userId });
      },
    },
  ];
}
