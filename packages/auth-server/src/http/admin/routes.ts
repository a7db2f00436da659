import { pathParameter, type Route, route } from '@keyturn/service/http/routes';
import { z } from 'zod';
import { listKeys } from '../../keys/rotation.js';
import { ACCESS_ALGORITHMS } from '../../keys/schedule.js';
import { revokeSession } from '../../sessions/ending.js';
import { listSessions } from '../../sessions/list.js';
import { migrationProgress } from '../../spring/progress.js';
import { grantsOverTime } from '../../storage/activity.js';
import { listAudit } from '../../storage/audit.js';
import { requireUser } from '../../users/queries.js';
import { auditedStoreOf, type RouteServices } from '../context.js';
import { mayRead, mayWrite, paging } from './access.js';
import { clientRoutes } from './clients.js';
import { userRoutes } from './users.js';

function keyRoutes(services: RouteServices): Route[] {
  const { store, rotator } = services;
  return [
    {
      method: 'GET',
      path: '/admin/keys',
      summary: 'List keys',
      rule: mayRead,
      handle: async () => ({ items: await listKeys(store), next: null }),
    },
    route({
      method: 'POST',
      path: '/admin/keys/rotate',
      summary: 'Rotate now, or as soon as the next key has been published long enough',
      rule: mayWrite,
      body: z.strictObject({ alg: z.enum(ACCESS_ALGORITHMS).optional(), now: z.boolean().optional() }),
      handle: (ctx, { body }) => rotator.rotate(auditedStoreOf(services, ctx), body),
    }),
    {
      method: 'DELETE',
      path: '/admin/keys/:kid',
      summary: 'Revoke a leaked key',
      rule: mayWrite,
      status: 204,
      handle: (ctx) => rotator.revoke(auditedStoreOf(services, ctx), pathParameter(ctx, 'kid')),
    },
  ];
}

function recordRoutes(services: RouteServices): Route[] {
  const { store } = services;
  const reading = { method: 'GET', rule: mayRead } as const;
  return [
    route({
      ...reading,
      path: '/admin/sessions',
      summary: 'List live sessions',
      query: z.object({ ...paging, user: z.string().optional(), client: z.string().optional() }),
      handle: async (_ctx, { query: { user, client, ...page } }) =>
        listSessions(store, {
          ...page,
          clientId: client,
          userId: user === undefined ? undefined : (await requireUser(store.db, user)).id,
        }),
    }),
    {
      method: 'DELETE',
      path: '/admin/sessions/:id',
      summary: 'End a session',
      rule: mayWrite,
      status: 204,
      async handle(ctx) {
        await revokeSession(auditedStoreOf(services, ctx), { id: pathParameter(ctx, 'id') });
      },
    },
    route({
      ...reading,
      path: '/admin/audit',
      summary: 'The audit log, newest first',
      query: z.object({ ...paging, event: z.string().optional() }),
      handle: (_ctx, { query }) => listAudit(store, query),
    }),
    route({
      ...reading,
      path: '/admin/activity',
      summary: 'Grants and refusals, in five-minute steps',
      query: z.object({ hours: z.coerce.number().int().min(1).max(48).default(6) }),
      handle: async (_ctx, { query }) => ({ items: await grantsOverTime(store, query.hours * 3_600_000), next: null }),
    }),
    {
      ...reading,
      path: '/admin/migration',
      summary: 'How far a move from Spring has come',
      handle: () => migrationProgress(store),
    },
  ];
}

export function adminRoutes(services: RouteServices): Route[] {
  // The caller's next request may depend on the change, so this server loads it before answering.
  const settled = (declared: Route): Route => ({
    ...declared,
    async handle(...parameters) {
      const result = await declared.handle(...parameters);
      await services.watcher.sync().catch(() => {});
      return result;
    },
  });
  const routes = [
    ...userRoutes(services),
    ...clientRoutes(services),
    ...keyRoutes(services),
    ...recordRoutes(services),
  ];
  return routes.map((declared) => (declared.method === 'GET' ? declared : settled(declared)));
}
