import { createHmac, timingSafeEqual } from 'node:crypto';
import type { Database } from '@keyturn/service/database/open';
import type { Change } from '../storage/change.js';
import type { Counters } from '../storage/counters.js';
import { digestOf } from '../storage/ids.js';
import { recentTimelines } from '../storage/timelines.js';
import type { Vault } from './vault.js';

const MAX_TIMELINES = 8;
const MAX_KEYS = 16;

/**
 * What a restore would make the database forget, and a guard would not. It travels in the key set's ETag, which every
 * guard sends back to the feed.
 */
export interface Receipt {
  /** The current one first. */
  timelines: number[];
  revokedKeys: string[];
}

export const fingerprintOf = (kid: string): string => digestOf(kid).slice(0, 10);

export async function noteRevokedKey({ db, counters }: Change, fingerprint: string): Promise<void> {
  await db('revokedKeys').insert({ fingerprint, position: counters.turn }).onConflict('fingerprint').ignore();
}

/** A copy of the database has the same keys. Under another issuer, as for staging, it must have no say here. */
export interface ReceiptSigner {
  vault: Vault;
  issuer: string;
}

const macOf = ({ vault, issuer }: ReceiptSigner, text: string): string =>
  createHmac('sha256', vault.derive(`receipts ${issuer}`))
    .update(text)
    .digest('hex')
    .slice(0, 32);

/** What follows the digest in the ETag. Empty while there is nothing to forget. */
export async function receiptText(db: Database, signer: ReceiptSigner, { timeline }: Counters): Promise<string> {
  const timelines = [timeline, ...(await recentTimelines(db, MAX_TIMELINES))];
  const keys: string[] = await db('revokedKeys')
    .orderBy([{ column: 'position', order: 'desc' }, 'fingerprint'])
    .limit(MAX_KEYS)
    .pluck('fingerprint');
  if (timeline === 0 && keys.length === 0) return '';
  const text = `${timelines.map((id) => id.toString(36)).join('-')}.${keys.join('-')}`;
  return `.${text}.${macOf(signer, text)}`;
}

/** Nothing for an ETag that has none, or one that this server did not sign. */
export function receiptIn(etag: string, signer: ReceiptSigner): Receipt | undefined {
  const [, timelines = '', keys = '', mac] = /\.([0-9a-z-]+)\.([0-9a-f-]*)\.([0-9a-f]{32})"$/.exec(etag) ?? [];
  if (!mac || !timingSafeEqual(Buffer.from(mac), Buffer.from(macOf(signer, `${timelines}.${keys}`)))) return undefined;
  return {
    timelines: timelines.split('-').map((id) => Number.parseInt(id, 36)),
    revokedKeys: keys.split('-').filter(Boolean),
  };
}
