import type { Store } from '../../storage/store.js';
import { splitScopes } from '../../tokens/scopes.js';
import { RESOURCE } from './consent.js';
import { findRecord, keyOf, type RowServices } from './record-rows.js';

/** What a user has let a client have, for as long as one browser sign-in lasts. */
export interface Consent {
  id: string;
  clientId: string;
  scopes: readonly string[];
}

/** A consent's row has this as its `uid`. */
export const consentUidOf = (browserSignInId: string | undefined): string => `consent of ${browserSignInId}`;

export async function findConsents(services: RowServices, browserSignInIds: readonly string[]): Promise<Consent[]> {
  const ids: string[] = await services.store
    .db('browserRecords')
    .whereIn('uid', browserSignInIds.map(consentUidOf))
    .pluck('id');
  const consents: Consent[] = [];
  for (const id of ids) {
    const { clientId, resources } = (await findRecord(services, { id }))?.payload ?? {};
    const scopes = splitScopes((resources as Record<string, string> | undefined)?.[RESOURCE]);
    if (clientId) consents.push({ id, clientId, scopes });
  }
  return consents;
}

/** The codes that were given under them stop working too. */
export async function deleteConsents({ db }: Store, consents: readonly Consent[]): Promise<void> {
  await db('browserRecords')
    .whereIn(
      'id',
      consents.map(({ id }) => id),
    )
    .delete();
}

/** Held until the commit, so a withdrawal has either deleted it, or will find the session that this commit stores. */
export async function holdConsent({ db }: Store, grantId = ''): Promise<boolean> {
  const held = await db('browserRecords')
    .where({ id: keyOf('Grant', grantId) })
    .forShare()
    .first('id');
  return held !== undefined;
}
