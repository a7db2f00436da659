import { EncryptJWT, jwtDecrypt } from 'jose';
import type { Interaction } from 'oidc-provider';
import type { ClientCache } from '../../clients/cache.js';
import type { Vault } from '../../keys/vault.js';
import { digestOf } from '../../storage/ids.js';
import type { Store } from '../../storage/store.js';
import type { FullInteraction } from './internals.js';
import { wasInteractionStored } from './records.js';

export const INTERACTION_SECONDS = 900;

/** The parameter of the sign-in page's URL. Its forms post to that same URL. */
export const CARRIED_PARAMETER = 'request';

export interface CarrierServices {
  store: Store;
  vault: Vault;
  clients: ClientCache;
}

/**
 * An authorization request that the provider has checked, and for which nobody has signed in yet. It is sealed and
 * given to the browser, so strangers take no room on the server, and cannot use up that of real users.
 */
export interface CarriedRequest extends Pick<FullInteraction, 'params' | 'parJti' | 'deviceCode'> {
  prompt: string;
  exp: number;
}

/** Each request has a key of its own, so it opens for no other interaction, and its id need not be sent twice. */
const keyOf = (vault: Vault, id: string): Buffer => vault.derive(`carried request ${id}`);

/** A few characters tell one stamp of a client from the next, and a proxy has little room for the redirect. */
async function stampOf(clients: ClientCache, { client_id }: Interaction['params']): Promise<string> {
  return digestOf((await clients.find(String(client_id)))?.sessionStamp ?? '').slice(0, 8);
}

export async function sealRequest(
  { store, vault, clients }: CarrierServices,
  { uid, params, prompt, parJti, deviceCode }: FullInteraction,
): Promise<string> {
  const stamp = await stampOf(clients, params);
  // Compressed, so that a long `state` takes about the room that it took in the app's own URL.
  return new EncryptJWT({
    params: { ...params, id_token_hint: undefined },
    prompt: prompt.name,
    parJti,
    deviceCode,
    stamp,
  })
    .setProtectedHeader({ alg: 'dir', enc: 'A256GCM', zip: 'DEF' })
    .setExpirationTime(Math.floor(store.now() / 1000) + INTERACTION_SECONDS)
    .encrypt(keyOf(vault, uid));
}

/** Nothing if it is another interaction's, has expired, has been used, or its client's sessions have been ended. */
export async function openRequest(
  { store, vault, clients }: CarrierServices,
  id: string,
  sealed: string,
): Promise<CarriedRequest | undefined> {
  const opened = await jwtDecrypt<CarriedRequest & { stamp: string }>(sealed, keyOf(vault, id), {
    currentDate: new Date(store.now()),
    keyManagementAlgorithms: ['dir'],
    contentEncryptionAlgorithms: ['A256GCM'],
  }).catch(() => undefined);
  if (!opened || opened.payload.stamp !== (await stampOf(clients, opened.payload.params))) return undefined;
  return (await wasInteractionStored(store, id)) ? undefined : opened.payload;
}
