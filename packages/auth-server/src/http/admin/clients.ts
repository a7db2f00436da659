import type { RouteContext } from '@keyturn/guard/koa';
import { pathParameter, type Route, route } from '@keyturn/service/http/routes';
import { invalid } from '@keyturn/service/problem';
import { z } from 'zod';
import { clientFields, clientView, configFrom, GRANT_TYPES } from '../../clients/client.js';
import { endClientSessions, readClients, removeClient, requireClient } from '../../clients/clients.js';
import { addClient, clientInput, editClient, rotateSecret } from '../../clients/credentials.js';
import { unknownGrants } from '../../clients/grant-names.js';
import { idsOf } from '../../storage/in-batches.js';
import { pageOf } from '../../storage/paging.js';
import { auditedStoreOf, type RouteServices } from '../context.js';
import { mayRead, mayWrite, paging } from './access.js';

export function clientRoutes(services: RouteServices): Route[] {
  const { store, passwords, customGrants } = services;
  /** A client may keep a grant that it was stored with, such as an imported one whose hook is yet to come. */
  function requireKnownGrants(grants: string[] | undefined, had: string[] = []): void {
    const [name] = unknownGrants(grants, [...customGrants.keys(), ...had]);
    if (name)
      throw invalid(`grants: ${name} is not one of ${GRANT_TYPES.join(', ')}, and this server has no hook for it`);
  }
  const id = (ctx: RouteContext): string => pathParameter(ctx, 'id');
  const path = '/admin/clients/:id';
  return [
    route({
      method: 'GET',
      path: '/admin/clients',
      summary: 'List clients',
      rule: mayRead,
      query: z.object(paging),
      async handle(_ctx, { query: { after = '', search = '', limit } }) {
        // Matched and ordered here, because the two databases collate differently.
        const ids = (await idsOf(store.db, store.db('clients').select('id')))
          .filter((found) => found > after && found.toLowerCase().includes(search.toLowerCase()))
          .sort();
        return pageOf(await readClients(store.db, ids.slice(0, limit + 1)), limit, (client) => client.id, clientView);
      },
    }),
    route({
      method: 'POST',
      path: '/admin/clients',
      summary: 'Add a client. A secret that Keyturn makes is shown this once',
      rule: mayWrite,
      body: clientInput,
      status: 201,
      handle(ctx, { body }) {
        requireKnownGrants(body.grants);
        return addClient(auditedStoreOf(services, ctx), passwords, body);
      },
    }),
    {
      method: 'GET',
      path,
      summary: 'Show a client',
      rule: mayRead,
      handle: (ctx) => requireClient(store.db, id(ctx)).then(clientView),
    },
    route({
      method: 'PATCH',
      path,
      summary: 'Change, disable or enable a client. One that loses its keys gets a secret, which is shown this once',
      rule: mayWrite,
      body: clientFields,
      async handle(ctx, { body }) {
        requireKnownGrants(body.grants, (await requireClient(store.db, id(ctx))).grants);
        return editClient(auditedStoreOf(services, ctx), passwords, id(ctx), configFrom(body));
      },
    }),
    {
      method: 'DELETE',
      path,
      summary: 'Remove a client',
      rule: mayWrite,
      status: 204,
      handle: (ctx) => removeClient(auditedStoreOf(services, ctx), id(ctx)),
    },
    {
      method: 'POST',
      path: `${path}/secret`,
      summary: 'Replace the secret',
      rule: mayWrite,
      handle: (ctx) => rotateSecret(auditedStoreOf(services, ctx), passwords, id(ctx)),
    },
    {
      method: 'DELETE',
      path: `${path}/sessions`,
      summary: 'End all of a client’s sessions',
      rule: mayWrite,
      status: 204,
      handle: (ctx) => endClientSessions(auditedStoreOf(services, ctx), id(ctx)),
    },
  ];
}
