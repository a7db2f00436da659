import { PATHS, urlAt } from '../discovery.js';
import { type CarriedRequest, type CarrierServices, readRequest } from './carried-request.js';
import { HINTED_USER } from './prompts.js';
import { interactionState } from './records.js';
import { audiencesIn } from './resources.js';

/** An authorization request whose page is still open, or in the browser's history, though it cannot go on. */
export interface LapsedRequest {
  /** `unreachable`: it is still good, and this browser has not sent its cookie. */
  cause: 'finished' | 'expired' | 'unreachable';
  clientId: string;
  redirectUri: string | undefined;
  isDevice: boolean;
  /** The same request anew. A pushed request has none: its parameters were kept from the browser. */
  restartUrl: string | undefined;
}

function restartUrlOf(issuer: string, { params, parJti, deviceCode }: CarriedRequest): string | undefined {
  if (deviceCode) return urlAt(issuer, PATHS.device);
  if (parJti) return undefined;
  const { resource, [HINTED_USER]: _hintedUser, ...asked } = params;
  const query = new URLSearchParams(Object.entries(asked).map(([name, value]) => [name, String(value)]));
  for (const audience of audiencesIn(resource as string[] | undefined) ?? []) query.append('resource', audience);
  return `${urlAt(issuer, PATHS.authorize)}?${query}`;
}

export async function findLapsedRequest(
  { store, vault, settings }: CarrierServices & { settings: { issuer: string } },
  id: string,
  sealed: string,
  hasCookie: boolean,
): Promise<LapsedRequest | undefined> {
  const carried = await readRequest(vault, id, sealed);
  if (!carried) return undefined;
  const unfinished = hasCookie || carried.exp * 1000 <= store.now() ? 'expired' : 'unreachable';
  return {
    cause: (await interactionState(store, id)) === 'finished' ? 'finished' : unfinished,
    clientId: String(carried.params.client_id),
    redirectUri: carried.params.redirect_uri as string | undefined,
    isDevice: carried.deviceCode !== undefined,
    restartUrl: restartUrlOf(settings.issuer, carried),
  };
}
