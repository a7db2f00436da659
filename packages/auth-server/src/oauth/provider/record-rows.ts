import type { AdapterPayload } from 'oidc-provider';
import type { ClientCache } from '../../clients/cache.js';
import { digestOf } from '../../storage/ids.js';
import type { Store } from '../../storage/store.js';
import { requestState } from './state.js';

export interface RowServices {
  store: Store;
  clients: ClientCache;
}

export interface RecordRow {
  id: string;
  payload: string;
  uid: string | null;
  clientStamp: string | null;
  consumedAtMs: number | null;
  expiresAtMs: number;
}

/** Records are found by the digest of their id, because the id is a cookie's value, or a code. */
export const keyOf = (model: string, id: string): string => `${model}:${digestOf(id)}`;

export async function clientStampOf(
  clients: ClientCache,
  { clientId, params }: AdapterPayload,
): Promise<string | null> {
  const id = clientId ?? (params?.client_id as string | undefined);
  return (id && (await clients.find(id))?.sessionStamp) || null;
}

/** `keptMs` is how long the row outlasts the record, which is found as an expired one for that time. */
export async function findRecord(
  { store: { db, now }, clients }: RowServices,
  where: Partial<RecordRow>,
  keptMs = 0,
): Promise<{ row: RecordRow; payload: AdapterPayload } | undefined> {
  const row = await db<RecordRow>('browserRecords').where(where).where('expiresAtMs', '>', now()).first();
  if (!row) return undefined;
  // The row says how long is left. The provider compares `exp` with the system's clock, so it is given in that.
  const exp = Math.ceil((Date.now() + row.expiresAtMs - keptMs - now()) / 1000);
  const payload: AdapterPayload = { ...JSON.parse(row.payload), exp };
  // Consent and codes end with their client's sessions, and never pass to a new client with the same id.
  return row.clientStamp === (await clientStampOf(clients, payload)) ? { row, payload } : undefined;
}

/** Stores what the calling client has asked to have kept, if the call is admitted. */
export async function insertCallersRecord(
  { db, now }: Store,
  { payload, ...keys }: { id: string; uid?: string; payload: AdapterPayload },
  lifetimeMs: number,
): Promise<void> {
  const { client, admitRecord } = requestState();
  if (!client || !admitRecord) throw new Error('A record was to be stored for no client');
  await admitRecord(client);
  await db('browserRecords').insert({
    ...keys,
    payload: JSON.stringify({ ...payload, jti: undefined, clientId: client.id }),
    clientStamp: client.sessionStamp,
    expiresAtMs: now() + lifetimeMs,
  });
}

/** Of all who try, on any server, exactly one is told true. */
export async function spendRecord({ db, now }: Store, model: string, id: string): Promise<boolean> {
  const unspent = { id: keyOf(model, id), consumedAtMs: null };
  return (await db('browserRecords').where(unspent).update({ consumedAtMs: now() })) === 1;
}
