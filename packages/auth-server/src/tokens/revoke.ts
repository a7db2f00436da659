import type { AuditedStore } from '../storage/change.js';
import { change, EXPIRY_MARGIN_MS } from '../storage/change.js';
import { digestOf } from '../storage/ids.js';
import type { VerifiedToken } from './reader.js';
import { isOwnId, legacyTokenId } from './token-ids.js';

export function revokeAccessToken(
  audited: AuditedStore,
  token: string,
  { claims, byLegacyKey }: VerifiedToken,
): Promise<void> {
  const { jti, exp, client_id } = claims;
  const id = byLegacyKey ? legacyTokenId(jti) : jti;
  const untilMs = exp * 1000 + EXPIRY_MARGIN_MS;
  return change(audited, async ({ db, revoke, audit }) => {
    if (await db('revocations').where({ id }).first()) return;
    await db('opaqueTokens')
      .where({ digest: digestOf(token) })
      .delete();
    await revoke(id, untilMs);
    // Readers of the feed that do not know the prefix look for the bare id.
    // One that is listed already may be a former stamp, and a guard would take this entry's earlier time for it.
    if (byLegacyKey && !(await isOwnId(db, jti)) && !(await db('revocations').where({ id: jti }).first()))
      await revoke(jti, untilMs);
    await audit('token.revoked', client_id, { jti });
  });
}
