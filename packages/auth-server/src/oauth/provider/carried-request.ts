import type { Interaction } from 'oidc-provider';
import type { ClientCache } from '../../clients/cache.js';
import { seal, unseal } from '../../keys/seals.js';
import type { Vault } from '../../keys/vault.js';
import { digestOf } from '../../storage/ids.js';
import type { Store } from '../../storage/store.js';
import type { FullInteraction } from './internals.js';
import { interactionState, isAnonymous } from './records.js';

export const INTERACTION_SECONDS = 900;

/** The parameter of the sign-in page's URL. Its forms post to that same URL. */
export const CARRIED_PARAMETER = 'request';

export interface CarrierServices {
  store: Store;
  vault: Vault;
  clients: ClientCache;
}

/**
 * An authorization request that the provider has checked. It is sealed and given to the browser, so strangers take no
 * room on the server, and a page that has outlived its request can still lead back to the app.
 */
export interface CarriedRequest extends Pick<FullInteraction, 'params' | 'parJti' | 'deviceCode'> {
  prompt: string;
  exp: number;
  /** Of the client. Absent if someone was signed in: then the stored interaction alone lets the request go on. */
  stamp?: string | undefined;
}

/** Each request has a key of its own, so it opens for no other interaction, and its id need not be sent twice. */
const purposeOf = (id: string): string => `carried request ${id}`;

/** A few characters tell one stamp of a client from the next, and a proxy has little room for the redirect. */
async function stampOf(clients: ClientCache, { client_id }: Interaction['params']): Promise<string> {
  return digestOf((await clients.find(String(client_id)))?.sessionStamp ?? '').slice(0, 8);
}

export async function sealRequest(
  { store, vault, clients }: CarrierServices,
  interaction: FullInteraction,
): Promise<string> {
  const { uid, params, prompt, parJti, deviceCode } = interaction;
  const carried: CarriedRequest = {
    params: { ...params, id_token_hint: undefined },
    prompt: prompt.name,
    parJti,
    deviceCode,
    stamp: isAnonymous(interaction) ? await stampOf(clients, params) : undefined,
    exp: Math.floor(store.now() / 1000) + INTERACTION_SECONDS,
  };
  // Compressed, so that a long `state` takes about the room that it took in the app's own URL.
  return seal(vault, purposeOf(uid), carried, { zip: 'DEF' });
}

/** Whether or not it can still go on. */
export const readRequest = (vault: Vault, id: string, sealed: string): Promise<CarriedRequest | undefined> =>
  unseal(vault, purposeOf(id), sealed);

/** Nothing if it is another interaction's, has expired, has been used, or its client's sessions have been ended. */
export async function openRequest(
  { store, vault, clients }: CarrierServices,
  id: string,
  sealed: string,
): Promise<CarriedRequest | undefined> {
  const carried = await readRequest(vault, id, sealed);
  if (!carried || carried.exp * 1000 <= store.now()) return undefined;
  if (carried.stamp !== (await stampOf(clients, carried.params))) return undefined;
  return (await interactionState(store, id)) === 'unknown' ? carried : undefined;
}
