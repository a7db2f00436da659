import type { AuditedStore } from '../storage/change.js';
import { change, EXPIRY_MARGIN_MS } from '../storage/change.js';
import { digestOf } from '../storage/ids.js';
import type { TokenClaims } from './claims.js';

export function revokeAccessToken(
  audited: AuditedStore,
  token: string,
  { jti, exp, client_id }: TokenClaims,
): Promise<void> {
  return change(audited, async ({ db, revoke, audit }) => {
    if (await db('revocations').where({ id: jti }).first()) return;
    await db('opaqueTokens')
      .where({ digest: digestOf(token) })
      .delete();
    await revoke(jti, exp * 1000 + EXPIRY_MARGIN_MS);
    await audit('token.revoked', client_id, { jti });
  });
}
