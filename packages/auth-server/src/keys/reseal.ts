import { rawRows } from '@keyturn/service/database/statements';
import { conflict } from '@keyturn/service/problem';
import { type AuditedStore, change } from '../storage/change.js';
import { idsOf, inBatches, ROWS_PER_BATCH } from '../storage/in-batches.js';
import { placeholders } from '../storage/sql.js';
import {
  decrypt,
  deleteRetiredKeys,
  encrypt,
  keyIdOf,
  readDataKeys,
  retiredKeyIds,
  unwrapDataKey,
} from './data-keys.js';
import type { MasterKeySource } from './master-key.js';

async function resealUsers(audited: AuditedStore, source: MasterKeySource, userIds: string[]): Promise<void> {
  const { current, byId } = await readDataKeys(audited.db, source);
  const users = await audited.db('users').whereIn('id', userIds).whereNotNull('totpSecret').select('id', 'totpSecret');
  const resealed = await Promise.all(
    users.map(async ({ id, totpSecret }): Promise<string[][]> => {
      const key = byId.get(keyIdOf(totpSecret));
      // A secret with no key was voided after a leak, and stays so.
      if (!key || key === current.bytes) return [];
      return [[id, totpSecret, await encrypt(await decrypt(totpSecret, key), current)]];
    }),
  );
  const rows = resealed.flat();
  if (rows.length === 0) return;
  await change(audited, async ({ db }) => {
    if ((await unwrapDataKey(db, source)).id !== current.id)
      throw conflict('Another command has replaced the keys meanwhile');
    // Conditional, because the user may have enrolled again since the secret was read.
    await rawRows(
      db,
      `with v (uid, was, resealed) as (values ${placeholders(rows.length, '(?, ?, ?)')})
       update users set "totpSecret" = v.resealed from v where id = v.uid and "totpSecret" = v.was`,
      rows.flat(),
    );
  });
}

/** Moves every second-factor secret to the present data key, then deletes the retired ones. Safe to stop and repeat. */
export async function resealSecondFactors(audited: AuditedStore, source: MasterKeySource): Promise<void> {
  const { db } = audited;
  // Nothing is sealed under a key once it is retired, so the users found after this are all who need these.
  const retired = await retiredKeyIds(db);
  const userIds = await idsOf(db, db('users').whereNotNull('totpSecret').select('id'));
  await inBatches(userIds, ROWS_PER_BATCH, (batch) => resealUsers(audited, source, batch));
  await change(audited, (work) => deleteRetiredKeys(work, retired));
}
