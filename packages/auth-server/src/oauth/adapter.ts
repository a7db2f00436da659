import type { Adapter, AdapterPayload } from 'oidc-provider';
import type { ClientCache } from '../clients/cache.js';
import type { Client } from '../clients/client.js';
import { forbidSession } from '../sessions/ending.js';
import { digestOf } from '../storage/ids.js';
import type { Store } from '../storage/store.js';
import { findSignedIn } from '../users/queries.js';
import { sessionIdOfCode } from './grants/authorization-code.js';
import { invalidGrant } from './request.js';

/** A spent code is remembered this long past its expiry, and its session's id is barred for as long. */
const CODE_MEMORY_MS = 600_000;

function metadataOf({ id, grants, redirectUris }: Client): AdapterPayload {
  const hasCode = grants.includes('authorization_code');
  const uris = hasCode ? redirectUris : [];
  return {
    client_id: id,
    // Keyturn has authenticated the client before the provider sees the request.
    token_endpoint_auth_method: 'none',
    grant_types: grants,
    response_types: hasCode ? ['code'] : [],
    redirect_uris: uris,
    post_logout_redirect_uris: uris,
    application_type: uris.every((uri) => /^https?:/i.test(uri)) ? 'web' : 'native',
  };
}

/** Keeps the browser flow's records: sign-ins, interactions, consents and codes. */
export function adapterFactory(store: Store, clients: ClientCache): (model: string) => Adapter {
  const { db, now } = store;
  return (model) => {
    const isCode = model === 'AuthorizationCode';
    const keyOf = (id: string): string => `${model}:${digestOf(id)}`;

    async function read(where: object): Promise<AdapterPayload | undefined> {
      const row = await db('browserRecords').where(where).where('expiresAtMs', '>', now()).first();
      const payload: AdapterPayload | undefined = row && JSON.parse(row.payload);
      // A new password, or disabling the user, ends their browser sign-in with their sessions.
      const isEnded = model === 'Session' && payload?.accountId && !(await findSignedIn(db, payload.accountId));
      return isEnded ? undefined : payload;
    }

    return {
      async find(id) {
        if (model === 'Client') {
          const client = await clients.find(id);
          return client && metadataOf(client);
        }
        const payload = await read({ id: keyOf(id) });
        return payload && { ...payload, jti: id };
      },
      findByUid: (uid) => read({ uid }),
      findByUserCode: async () => undefined,
      async upsert(id, payload, expiresInSeconds) {
        // The provider makes an access token of its own for each code. It is replaced before anyone sees it.
        if (model === 'AccessToken') return;
        const row = {
          id: keyOf(id),
          payload: JSON.stringify(isCode ? { ...payload, jti: undefined } : payload),
          grantId: isCode ? payload.grantId : null,
          uid: model === 'Session' ? payload.uid : null,
          expiresAtMs: now() + (expiresInSeconds ?? 0) * 1000,
        };
        await db('browserRecords').insert(row).onConflict('id').merge();
      },
      // `find` never reports a code as spent, so a replay and the loser of a race both end here, and only after
      // they have shown the right PKCE verifier: a stolen code alone cannot end a session.
      async consume(id) {
        if (
          await db('browserRecords')
            .where({ id: keyOf(id), consumedAtMs: null })
            .update({ consumedAtMs: now() })
        )
          return;
        const { clientId = '' } = (await read({ id: keyOf(id) })) ?? {};
        await forbidSession(
          { ...store, actor: `client:${clientId}` },
          sessionIdOfCode(id),
          clientId,
          now() + CODE_MEMORY_MS,
          'session.code-replayed',
        );
        throw invalidGrant('The code has already been used, so its session has been ended');
      },
      async destroy(id) {
        await db('browserRecords')
          .where({ id: keyOf(id) })
          .delete();
      },
      async revokeByGrantId(grantId) {
        if (isCode) await db('browserRecords').where({ grantId }).delete();
      },
    };
  };
}
