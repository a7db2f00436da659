import type { Adapter, AdapterPayload, Interaction } from 'oidc-provider';
import type { Vault } from '../../keys/vault.js';
import { BROWSER_SIGN_IN_MS, findBrowserSignIn } from '../../sessions/browser-sign-ins.js';
import type { Store } from '../../storage/store.js';
import { type ClientServices, findClientMetadata } from './clients.js';
import { consentUidOf } from './consent-records.js';
import { deviceRecords } from './device-records.js';
import { pushedRecords } from './pushed-records.js';
import { clientStampOf, findRecord, keyOf, type RecordRow } from './record-rows.js';
import { currentRoute } from './state.js';

interface RecordServices extends ClientServices {
  store: Store;
  vault: Vault;
}

/** Leaves out what a browser or an app would present: the record's id, the session cookie, and an ID token. */
function withoutCredentials({ jti: id = '', ...payload }: AdapterPayload): object {
  const { returnTo, session, params, prompt } = payload as Partial<Interaction>;
  return {
    ...payload,
    returnTo: returnTo?.replace(id, ''),
    session: session && { ...session, cookie: undefined },
    params: params && { ...params, id_token_hint: undefined },
    prompt: prompt && { ...prompt, details: {} },
  };
}

/**
 * Nothing is stored for someone who has shown no credentials. Their authorization request travels with them, as a
 * `CarriedRequest`, and their cookie session has nothing to remember.
 */
export function isAnonymous({
  kind,
  accountId,
  session,
  result,
}: Pick<AdapterPayload, 'kind' | 'accountId' | 'session' | 'result'>): boolean {
  if (kind === 'Interaction') return !session?.accountId && !result?.login;
  return kind === 'Session' && !accountId;
}

/** It is `stored` from the moment when someone has signed in for it. */
export async function interactionState({ db }: Store, id: string): Promise<'unknown' | 'stored' | 'finished'> {
  const row = await db<RecordRow>('browserRecords')
    .where({ id: keyOf('Interaction', id) })
    .first('consumedAtMs');
  if (!row) return 'unknown';
  return row.consumedAtMs === null ? 'stored' : 'finished';
}

/** Keeps the provider's records of the browser flow: its cookie sessions, interactions, consents and codes. */
export function adapterFactory(services: RecordServices): (model: string) => Adapter {
  const { store, clients } = services;
  const { db, now } = store;

  return (model) => {
    async function read(where: Partial<RecordRow>): Promise<AdapterPayload | undefined> {
      const found = await findRecord(services, where);
      if (!found || (model === 'Interaction' && found.row.consumedAtMs !== null)) return undefined;
      const { payload } = found;
      // The provider would take a device's interaction for an authorization request with no redirect URI.
      if (payload.deviceCode && currentRoute() === 'resume') return undefined;
      const isSignedOut =
        model === 'Session' && payload.accountId && !(await findBrowserSignIn(store, payload.accountId));
      return isSignedOut ? undefined : payload;
    }

    return {
      async find(id) {
        if (model === 'Client') return findClientMetadata(services, id);
        const payload = await read({ id: keyOf(model, id) });
        return payload && { ...payload, jti: id, returnTo: payload.returnTo && payload.returnTo + id };
      },
      findByUid: (uid) => read({ uid }),
      findByUserCode: async () => undefined,
      async upsert(id, payload, expiresInSeconds = 0) {
        if (isAnonymous(payload)) return;
        const { loginTs } = payload;
        // The provider gives its session a full lifetime anew at every visit.
        const latestMs = loginTs === undefined ? Number.POSITIVE_INFINITY : loginTs * 1000 + BROWSER_SIGN_IN_MS;
        const row = {
          id: keyOf(model, id),
          payload: JSON.stringify(withoutCredentials({ ...payload, jti: id })),
          uid: { Session: payload.uid, Grant: consentUidOf(payload.accountId) }[model] ?? null,
          clientStamp: await clientStampOf(clients, payload),
          expiresAtMs: Math.min(now() + expiresInSeconds * 1000, latestMs),
        };
        await db('browserRecords').insert(row).onConflict('id').merge();
      },
      consume: () => Promise.reject(new Error('Codes are spent by spendRecord, which tells who was first')),
      async destroy(id) {
        const record = db('browserRecords').where({ id: keyOf(model, id) });
        // An interaction leaves a mark, because the browser still has the request that it carried.
        await (model === 'Interaction' ? record.update({ payload: '{}', consumedAtMs: now() }) : record.delete());
      },
      // A code is refused once its consent is gone, so there is nothing more to delete.
      revokeByGrantId: async () => {},
      ...(model === 'PushedAuthorizationRequest' && pushedRecords(services)),
      ...(model === 'DeviceCode' && deviceRecords(services)),
    };
  };
}
