import { Problem } from '@keyturn/service/problem';
import { decodeJwt, UnsecuredJWT } from 'jose';
import type { Adapter } from 'oidc-provider';
import { findRecord, insertCallersRecord, keyOf, type RowServices, spendRecord } from './record-rows.js';
import { currentRoute, requestState } from './state.js';

const MODEL = 'PushedAuthorizationRequest';

/** A request is spent when its code is made, and the pages before that may take long after its URI has expired. */
const KEPT_MS = 3_600_000;

/** A page and no redirect: without the request there is no `state`, so the app could not place the error. */
const unusable = (): Problem =>
  new Problem('invalid', 'invalid_request_uri', "The request_uri has expired, has been used, or is not this app's.");

function storedRequest(request: string): string {
  // The hint is an ID token, and its user is noted beside it. The times are the system's, and the row has its own.
  const { id_token_hint, iat, nbf, exp, ...kept } = decodeJwt(request);
  // The provider has turned max_age=0 into prompt=login, which it would then refuse beside prompt=none.
  const { prompt, max_age } = requestState().call?.parameters ?? {};
  return new UnsecuredJWT({ ...kept, prompt, max_age }).encode();
}

/** RFC 9126 §4. The provider would take a missing record for an unused one, and let two uses at once both pass. */
export function pushedRecords(services: RowServices): Pick<Adapter, 'find' | 'upsert' | 'consume'> {
  const { store } = services;
  return {
    upsert(id, payload, expiresInSeconds = 0) {
      const record = { id: keyOf(MODEL, id), payload: { ...payload, request: storedRequest(String(payload.request)) } };
      return insertCallersRecord(store, record, expiresInSeconds * 1000 + KEPT_MS);
    },
    async find(id) {
      const found = await findRecord(services, { id: keyOf(MODEL, id), consumedAtMs: null }, KEPT_MS);
      // The provider refuses another client too, but sends it the request's `state` with the error.
      if (!found || found.payload.clientId !== requestState().client?.id) throw unusable();
      if (currentRoute() === 'authorization' && found.row.expiresAtMs - KEPT_MS <= store.now()) throw unusable();
      return { ...found.payload, jti: id };
    },
    async consume(id) {
      if (!(await spendRecord(store, MODEL, id))) throw unusable();
    },
  };
}
