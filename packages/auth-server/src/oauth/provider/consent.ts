import type { Grant, KoaContextWithOIDC } from 'oidc-provider';
import { IDENTITY_SCOPES, MAX_ASKED_SCOPES, splitScopes } from '../../tokens/scopes.js';
import { requestState } from './state.js';

/** The provider keeps API scopes by resource. Keyturn has them by client, so one name stands for all. */
export const RESOURCE = 'urn:keyturn:api';

/** Adds scopes to the provider's record of what a user has let a client have. Returns the record's id. */
export function saveConsent(consent: Grant, scopes: readonly string[]): Promise<string> {
  // A client that may ask for any scope could grow the record without end. The user is asked again for the earlier ones.
  if (splitScopes(consent.getResourceScope(RESOURCE)).length > MAX_ASKED_SCOPES) consent.resources = undefined;
  consent.addOIDCScope(scopes.filter((scope) => IDENTITY_SCOPES.includes(scope)).join(' '));
  consent.addResourceScope(RESOURCE, scopes.join(' '));
  return consent.save();
}

/** A first-party app has consent to whatever it may ask for, so that it needs no page, even with `prompt=none`. */
export async function loadConsent({ oidc }: KoaContextWithOIDC): Promise<Grant | undefined> {
  const { provider, session, result } = oidc;
  const { client } = requestState();
  if (!client) return undefined;
  const id = result?.consent?.grantId ?? session?.grantIdFor(client.id);
  const stored = id ? await provider.Grant.find(id) : undefined;
  if (!client.firstParty) return stored;
  const consent = stored ?? new provider.Grant({ accountId: session?.accountId, clientId: client.id });
  await saveConsent(consent, [...oidc.requestParamScopes]);
  return consent;
}
