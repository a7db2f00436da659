import type { RouteContext } from '@keyturn/guard/koa';
import { pathParameter, type Route, route } from '@keyturn/service/http/routes';
import { parsed } from '@keyturn/service/validate';
import { z } from 'zod';
import { change } from '../../storage/change.js';
import { authorityName } from '../../users/fields.js';
import { listRoles, putRole, removeRole, requireRole, roleDescription } from '../../users/roles.js';
import { auditedStoreOf, type RouteServices } from '../context.js';
import { mayReadUsers, mayWrite, paging } from './access.js';
import * as answers from './answers.js';
import { requireUnchanged } from './edits.js';

export function roleRoutes(services: RouteServices): Route[] {
  const { store } = services;
  const name = (ctx: RouteContext): string => pathParameter(ctx, 'name');
  const path = '/admin/roles/:name';
  return [
    route({
      method: 'GET',
      path: '/admin/roles',
      summary: 'List roles',
      rule: mayReadUsers,
      query: z.strictObject(paging),
      response: answers.pageOf(answers.role),
      handle: (_ctx, { query }) => listRoles(store.db, query),
    }),
    route({
      method: 'GET',
      path,
      summary: 'Show a role',
      rule: mayReadUsers,
      response: answers.role,
      handle: (ctx) => requireRole(store.db, name(ctx)),
    }),
    route({
      method: 'PUT',
      path,
      summary: 'Add or describe a role. With no description, it keeps the one that it has',
      rule: mayWrite,
      body: z.strictObject({ ...answers.role.partial().shape, description: roleDescription.optional() }),
      response: answers.role,
      handle(ctx, { body: { description, name: givenName } }) {
        const roleName = parsed(authorityName, name(ctx), 'The name');
        requireUnchanged({ name: givenName }, { name: roleName });
        const fields = description === undefined ? {} : { description };
        return change(auditedStoreOf(services, ctx), (work) => putRole(work, roleName, fields));
      },
    }),
    {
      method: 'DELETE',
      path,
      summary: 'Remove a role that nobody has',
      rule: mayWrite,
      status: 204,
      handle: (ctx) => removeRole(auditedStoreOf(services, ctx), name(ctx)),
    },
  ];
}
