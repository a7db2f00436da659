import type { RouteContext } from '@keyturn/guard/koa';
import { pathParameter, type Route, route } from '@keyturn/service/http/routes';
import { invalid } from '@keyturn/service/problem';
import { parsed } from '@keyturn/service/validate';
import { z } from 'zod';
import { invite, issueLink, type OperatorPurpose } from '../../account/operator-links.js';
import { authorityName } from '../../users/fields.js';
import { listUsers, requireUser } from '../../users/queries.js';
import { describeRole, findRoles, listRoles, removeRole } from '../../users/roles.js';
import { resetSecondFactor } from '../../users/second-factor.js';
import type { User } from '../../users/user.js';
import { userInput, userPatch } from '../../users/users.js';
import { userView } from '../../users/view.js';
import { auditedStoreOf, type RouteServices } from '../context.js';
import { mayReadUsers, mayWrite, paging } from './access.js';

const handOver = z.boolean().optional().describe('Answer with the link instead of mailing it');
const sentLink = z.object({ mailedTo: z.string().nullable(), link: z.string().nullable() });

export function userRoutes(services: RouteServices): Route[] {
  const { store, users, limits } = services;
  const name = (ctx: RouteContext): string => pathParameter(ctx, 'name');
  const named = (ctx: RouteContext): Promise<User> => requireUser(store.db, name(ctx));
  const action = (method: Route['method'], path: string, summary: string, handle: Route['handle']): Route => ({
    method,
    path: `/admin/users/:name${path}`,
    summary,
    rule: mayWrite,
    status: 204,
    handle,
  });
  const link = (path: string, purpose: OperatorPurpose, summary: string): Route =>
    route({
      method: 'POST',
      path: `/admin/users/:name${path}`,
      summary,
      rule: mayWrite,
      body: z.strictObject({ handOver }),
      response: sentLink,
      status: 200,
      handle: async (ctx, { body }) =>
        issueLink(services, auditedStoreOf(services, ctx), await named(ctx), purpose, body),
    });
  return [
    route({
      method: 'GET',
      path: '/admin/users',
      summary: 'List users, by name or e-mail address',
      rule: mayReadUsers,
      query: z.object(paging),
      async handle(_ctx, { query }) {
        const { items, next } = await listUsers(store.db, query);
        const roles = await findRoles(store.db, [...new Set(items.flatMap((user) => user.granted))]);
        return {
          items: items.map((user) => ({ ...user, roles: roles.filter((role) => user.granted.includes(role.name)) })),
          next,
        };
      },
    }),
    route({
      method: 'POST',
      path: '/admin/users',
      summary: 'Add a user',
      rule: mayWrite,
      body: userInput.extend({ invite: z.boolean().optional().describe('Instead of a password'), handOver }),
      status: 201,
      async handle(ctx, { body: { invite: isInvited, handOver, ...input } }) {
        const audited = auditedStoreOf(services, ctx);
        if (handOver && !isInvited) throw invalid('handOver goes with invite');
        if (!isInvited) return userView(await users.add(audited, input));
        const { user, sent } = await invite(services, audited, input, { handOver });
        return { ...userView(user), ...sent };
      },
    }),
    {
      method: 'GET',
      path: '/admin/users/:name',
      summary: 'Show a user',
      rule: mayReadUsers,
      handle: (ctx) => named(ctx).then(userView),
    },
    route({
      method: 'PATCH',
      path: '/admin/users/:name',
      summary: 'Change, rename, disable or enable a user',
      rule: mayWrite,
      body: userPatch,
      handle: async (ctx, { body }) => userView(await users.update(auditedStoreOf(services, ctx), name(ctx), body)),
    }),
    route({
      method: 'PUT',
      path: '/admin/users/:name/password',
      summary: 'Set a password. The user’s sessions end',
      rule: mayWrite,
      body: z.strictObject({ password: z.string(), temporary: z.boolean().default(false) }),
      status: 204,
      handle: async (ctx, { body }) =>
        users.setPassword(auditedStoreOf(services, ctx), await named(ctx), body.password, body),
    }),
    link('/invitation', 'invitation', 'Invite a user who has no password again'),
    link('/password-reset', 'reset', 'Send a link to choose a new password'),
    link('/email-verification', 'verification', 'Send a link to verify the address'),
    action('DELETE', '', 'Remove a user', (ctx) => users.remove(auditedStoreOf(services, ctx), name(ctx))),
    action('PUT', '/authorities/:authority', 'Grant an authority', (ctx) =>
      users.grant(auditedStoreOf(services, ctx), name(ctx), pathParameter(ctx, 'authority')),
    ),
    action('DELETE', '/authorities/:authority', 'Take an authority away', (ctx) =>
      users.ungrant(auditedStoreOf(services, ctx), name(ctx), pathParameter(ctx, 'authority')),
    ),
    action('POST', '/unlock', 'Clear failed attempts', async (ctx) =>
      limits.unlock(auditedStoreOf(services, ctx), (await named(ctx)).username),
    ),
    action('DELETE', '/second-factor', 'Reset the second factor', async (ctx) =>
      resetSecondFactor(auditedStoreOf(services, ctx), await named(ctx)),
    ),
    action('DELETE', '/sessions', 'End all of a user’s sessions', (ctx) =>
      users.endSessions(auditedStoreOf(services, ctx), name(ctx)),
    ),
    route({
      method: 'GET',
      path: '/admin/roles',
      summary: 'List roles',
      rule: mayReadUsers,
      query: z.object(paging),
      handle: (_ctx, { query }) => listRoles(store.db, query),
    }),
    route({
      method: 'PUT',
      path: '/admin/roles/:name',
      summary: 'Add or describe a role',
      rule: mayWrite,
      body: z.strictObject({ description: z.string().max(1000).default('') }),
      handle: (ctx, { body }) =>
        describeRole(auditedStoreOf(services, ctx), parsed(authorityName, name(ctx), 'The name'), body.description),
    }),
    {
      method: 'DELETE',
      path: '/admin/roles/:name',
      summary: 'Remove a role that nobody has',
      rule: mayWrite,
      status: 204,
      handle: (ctx) => removeRole(auditedStoreOf(services, ctx), name(ctx)),
    },
  ];
}
