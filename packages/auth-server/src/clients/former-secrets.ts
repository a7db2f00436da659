import type { Database } from '@keyturn/service/database/open';
import { conflict } from '@keyturn/service/problem';
import type { Change } from '../storage/change.js';
import { newId } from '../storage/ids.js';

const MAX_VALID = 3;
/** A wrong secret is hashed against each of these, so few are kept. */
const MAX_RETIRED = 3;
const RETIRED_KEPT_MS = 90 * 86_400_000;

/** A secret that a client had. Once it is retired, its hash only tells a caller who is behind from one who guesses. */
export interface FormerSecret {
  id: string;
  clientId: string;
  hash: string;
  /** 1 if an operator replaced or retired it, and not `apply`, its time or the client's removal. */
  byHand: 0 | 1;
  replacedAtMs: number;
  /** 0 once it is retired. */
  validUntilMs: number;
  lastUsedAtMs: number | null;
  lastUsedFrom: string | null;
}

export interface Handover {
  /** How long the secret that is replaced stays valid. With 0, every earlier one ends too. */
  keepMs: number;
  byHand: boolean;
}

/** Newest first. */
export function formerSecretsOf(db: Database, clientId: string): Promise<FormerSecret[]> {
  return db<FormerSecret>('formerSecrets').where({ clientId }).orderBy('replacedAtMs', 'desc');
}

/** Those that are not retired, of these clients or of all. Their time may be up. */
export function readOldSecrets(db: Database, clientIds?: readonly string[]): Promise<FormerSecret[]> {
  const query = db<FormerSecret>('formerSecrets').where('validUntilMs', '>', 0).orderBy('replacedAtMs', 'desc');
  return clientIds ? query.whereIn('clientId', clientIds) : query;
}

export function whyNoMoreKept(who: string, oldSecrets: readonly FormerSecret[], nowMs: number): string | undefined {
  return oldSecrets.filter(({ validUntilMs }) => validUntilMs > nowMs).length >= MAX_VALID
    ? `${who} already has ${MAX_VALID} old secrets that are valid. End them with: keyturn clients retire-secret`
    : undefined;
}

/** Retires the client's old secrets: all, or those whose time was up at `byMs`. Returns how many. */
export async function retireOldSecrets(
  { db }: Change,
  clientId: string,
  { byHand = false, byMs = Number.MAX_SAFE_INTEGER },
): Promise<number> {
  const count = await db('formerSecrets')
    .where({ clientId })
    .whereBetween('validUntilMs', [1, byMs])
    .update({ validUntilMs: 0, ...(byHand && { byHand: 1 }) });
  const retired = (await formerSecretsOf(db, clientId)).filter(({ validUntilMs }) => validUntilMs === 0);
  await db('formerSecrets')
    .whereIn(
      'id',
      retired.slice(MAX_RETIRED).map(({ id }) => id),
    )
    .delete();
  return count;
}

export async function keepFormerSecret(
  work: Change,
  clientId: string,
  hash: string,
  { keepMs, byHand }: Handover,
): Promise<void> {
  const { db, nowMs, latestMs } = work;
  const refusal = keepMs > 0 && whyNoMoreKept(clientId, await readOldSecrets(db, [clientId]), nowMs);
  if (refusal) throw conflict(refusal);
  await db('formerSecrets').insert({
    id: newId(),
    clientId,
    hash,
    byHand: Number(byHand),
    replacedAtMs: nowMs,
    validUntilMs: keepMs > 0 ? latestMs + keepMs : 0,
    expiresAtMs: latestMs + keepMs + RETIRED_KEPT_MS,
  });
  if (keepMs === 0) await retireOldSecrets(work, clientId, { byHand });
}

export async function noteUse(db: Database, id: string, lastUsedAtMs: number, lastUsedFrom: string): Promise<void> {
  await db('formerSecrets')
    .where({ id })
    .whereRaw('coalesce("lastUsedAtMs", 0) < ?', [lastUsedAtMs])
    .update({ lastUsedAtMs, lastUsedFrom });
}
