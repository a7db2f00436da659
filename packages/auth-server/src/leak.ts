import { applyClientPatch, readClients } from './clients/clients.js';
import type { Services } from './http/services.js';
import { deleteLegacyKey } from './keys/legacy.js';
import { Rotator } from './keys/rotation.js';
import type { AuditedStore } from './storage/change.js';
import { voidAuthenticators } from './users/second-factor.js';

export interface LeakRecovery {
  legacyKeyRemoved: boolean;
  authenticatorsVoided: number;
}

/** Voids all that the database and its master key would give a thief. What is stored only as a hash stays. */
export async function recoverFromLeak(
  { vault: leaked, settings }: Services,
  audited: AuditedStore,
  masterKey: Buffer,
): Promise<LeakRecovery> {
  // The master key goes first, so that nothing new is ever stored under the leaked one.
  const vault = await leaked.changeMasterKey(audited, masterKey);
  const recovery = { legacyKeyRemoved: false, authenticatorsVoided: 0 };
  await new Rotator(vault, settings).revokeAll(audited, async (work) => {
    recovery.legacyKeyRemoved = await deleteLegacyKey(work);
    recovery.authenticatorsVoided = await voidAuthenticators(work, vault);
    // New stamps for every client end every session, and void opaque tokens that a guard has cached.
    for (const { id } of await readClients(work.db))
      await applyClientPatch(work, id, { sessionsEndedAtMs: work.nowMs }, 'client.sessions-revoked');
    for (const table of ['browserSignIns', 'browserRecords', 'opaqueTokens']) await work.db(table).delete();
    await vault.replacePepper(work);
    await work.audit('leak.recovered', 'server', recovery);
  });
  return recovery;
}
