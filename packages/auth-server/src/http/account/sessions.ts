import { user as userOnly } from '@keyturn/guard';
import { principal } from '@keyturn/guard/koa';
import { pathParameter, type Route, route } from '@keyturn/service/http/routes';
import { notFound } from '@keyturn/service/problem';
import { z } from 'zod';
import { allowedAppsOf, withdrawConsent } from '../../account/allowed-apps.js';
import { revokeSession } from '../../sessions/ending.js';
import { listOwnSessions } from '../../sessions/list.js';
import { rootOf } from '../../storage/timeline-ids.js';
import { paging } from '../admin/access.js';
import { auditedStoreOf, type RouteServices } from '../context.js';
import { accountOwner } from './owner.js';

/** Where a user is signed in, and which apps they have let in. */
export function ownSessionRoutes(services: RouteServices): Route[] {
  return [
    {
      method: 'GET',
      path: '/account/apps',
      summary: 'The apps that you have allowed',
      rule: userOnly,
      handle: async (ctx) => ({ items: await allowedAppsOf(services, await accountOwner(services, ctx)) }),
    },
    {
      method: 'DELETE',
      path: '/account/apps/:clientId',
      summary: 'Withdraw your consent from an app, and end its sessions',
      rule: userOnly,
      status: 204,
      async handle(ctx) {
        const [clientId, user] = [pathParameter(ctx, 'clientId'), await accountOwner(services, ctx)];
        if (!(await withdrawConsent(services, auditedStoreOf(services, ctx), user, clientId)))
          throw notFound(`You have not allowed an app with the id ${clientId}`);
      },
    },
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
            clientName: services.clients.get(session.clientId)?.name ?? session.clientId,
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
