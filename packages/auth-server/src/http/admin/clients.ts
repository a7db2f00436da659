import type { RouteContext } from '@keyturn/guard/koa';
import { pathParameter, type Route, route } from '@keyturn/service/http/routes';
import { invalid } from '@keyturn/service/problem';
import { z } from 'zod';
import { opensConsole } from '../../clients/built-in.js';
import { type Client, clientFields, configFrom, GRANT_TYPES } from '../../clients/client.js';
import { endClientSessions, readClients, removeClient, requireClient } from '../../clients/clients.js';
import {
  addClient,
  clientInput,
  clientSecret,
  editClient,
  keepOldDuration,
  retireSecrets,
  rotateSecret,
} from '../../clients/credentials.js';
import { unknownGrants } from '../../clients/grant-names.js';
import { CONSOLE_CLIENT } from '../../clients/uris.js';
import { type ClientView, clientView } from '../../clients/view.js';
import type { AuditedStore } from '../../storage/change.js';
import { idsOf } from '../../storage/in-batches.js';
import { pageOf } from '../../storage/paging.js';
import { auditedStoreOf, type RouteServices } from '../context.js';
import { mayRead, mayWrite, paging } from './access.js';
import * as answers from './answers.js';
import { forcing, lockout, requireUnchanged, requireVersion, setVersion } from './edits.js';

const shown = answers.client.partial().shape;
const sentBack = {
  pinned: shown.pinned,
  owner: shown.owner,
  secretRotatedAt: shown.secretRotatedAt,
  oldSecrets: shown.oldSecrets,
};

const endsOf = (oldSecrets: ClientView['oldSecrets'] | undefined): unknown =>
  oldSecrets?.map(({ validUntil }) => validUntil);

/** The use of an old secret must not make an edit stale. */
const versioned = ({ secret, ...view }: ClientView & { secret?: unknown }): object => ({
  ...view,
  oldSecrets: endsOf(view.oldSecrets),
});

export function clientRoutes(services: RouteServices): Route[] {
  const { store, settings, customGrants } = services;
  /** A client may keep a grant that it was stored with, such as an imported one whose hook is yet to come. */
  function requireKnownGrants(grants: string[] | undefined, had: string[] = []): void {
    const [name] = unknownGrants(grants, [...customGrants.keys(), ...had]);
    if (name)
      throw invalid(`grants: ${name} is not one of ${GRANT_TYPES.join(', ')}, and this server has no hook for it`);
  }
  const id = (ctx: RouteContext): string => pathParameter(ctx, 'id');

  /** For a change that makes `outcome` of the client. */
  const guarded = (
    ctx: RouteContext,
    force = false,
    outcome = (client: Client): Client | undefined => client,
  ): AuditedStore => ({
    ...auditedStoreOf(services, ctx),
    async precondition(db) {
      const client = await requireClient(db, id(ctx));
      requireVersion(ctx, versioned(clientView(client)), client.id);
      if (force || client.id !== CONSOLE_CLIENT || !settings.console) return;
      const after = outcome(client);
      if (opensConsole(client, settings.issuer) && !opensConsole(after, settings.issuer))
        throw lockout(
          'Nobody could use the console any more',
          after ? `keyturn clients ${after.enabled ? 'update' : 'enable'} ${client.id}` : 'keyturn admin add NAME',
        );
    },
  });
  function withVersion<View extends ClientView>(ctx: RouteContext, view: View): View {
    setVersion(ctx, versioned(view));
    return view;
  }
  const path = '/admin/clients/:id';
  return [
    route({
      method: 'GET',
      path: '/admin/clients',
      summary: 'List clients',
      rule: mayRead,
      query: z.strictObject(paging),
      response: answers.pageOf(answers.client),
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
      body: clientInput.extend(sentBack),
      response: answers.clientWithSecret,
      status: 201,
      async handle(ctx, { body: { pinned, owner, secretRotatedAt, oldSecrets, ...input } }) {
        requireUnchanged({ pinned }, { pinned: false });
        requireKnownGrants(input.grants);
        return withVersion(ctx, await addClient(auditedStoreOf(services, ctx), services, input));
      },
    }),
    route({
      method: 'GET',
      path,
      summary: 'Show a client. Send its ETag as If-Match to have a stale change refused',
      rule: mayRead,
      response: answers.client,
      handle: async (ctx) => withVersion(ctx, clientView(await requireClient(store.db, id(ctx)))),
    }),
    route({
      method: 'PATCH',
      path,
      summary: 'Change, disable or enable a client. One that loses its keys gets a secret, which is shown this once',
      rule: mayWrite,
      query: forcing,
      body: clientFields.extend({ ...sentBack, id: shown.id, public: shown.public }),
      response: answers.clientWithSecret,
      async handle(ctx, { query, body }) {
        const { id: givenId, public: isPublic, pinned, owner, secretRotatedAt, oldSecrets, ...fields } = body;
        const stored = clientView(await requireClient(store.db, id(ctx)));
        requireVersion(ctx, versioned(stored), stored.id);
        requireUnchanged(
          { id: givenId, public: isPublic, pinned, owner, secretRotatedAt, oldSecrets: endsOf(oldSecrets) },
          versioned(stored),
        );
        requireKnownGrants(fields.grants, stored.grants);
        const patch = configFrom(fields);
        const audited = guarded(ctx, query.force, (client) => ({ ...client, ...patch }));
        return withVersion(ctx, await editClient(audited, services, id(ctx), patch));
      },
    }),
    route({
      method: 'DELETE',
      path,
      summary: 'Remove a client',
      rule: mayWrite,
      query: forcing,
      status: 204,
      handle: (ctx, { query }) =>
        removeClient(
          guarded(ctx, query.force, () => undefined),
          id(ctx),
        ),
    }),
    route({
      method: 'POST',
      path: `${path}/secret`,
      summary: 'Replace the secret, with the one that is given or a random one',
      rule: mayWrite,
      body: z.strictObject({
        secret: clientSecret.optional(),
        keepOld: keepOldDuration.optional().describe('How long the present secret stays valid, such as 1h'),
      }),
      isBodyOptional: true,
      response: answers.clientWithSecret,
      handle: (ctx, { body: { secret, keepOld } }) =>
        rotateSecret(guarded(ctx), services, id(ctx), { secret, keepMs: keepOld }),
    }),
    {
      method: 'DELETE',
      path: `${path}/old-secrets`,
      summary: 'End the old secrets now',
      rule: mayWrite,
      status: 204,
      handle: (ctx) => retireSecrets(guarded(ctx), id(ctx)),
    },
    {
      method: 'DELETE',
      path: `${path}/sessions`,
      summary: 'End all of a client’s sessions',
      rule: mayWrite,
      status: 204,
      handle: (ctx) => endClientSessions(guarded(ctx), id(ctx)),
    },
  ];
}
