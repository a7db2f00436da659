import { createHmac } from 'node:crypto';
import { seal, unseal } from '../../keys/seals.js';
import type { Vault } from '../../keys/vault.js';

/** RFC 8628 §6.1: eight consonants, which is 34 bits. */
export const USER_CODE_FORMAT = { charset: 'base-20', mask: '****-****' } as const;

/** In the URLs between the pages. A user code is not stored, and the last page must still show it. */
export const USER_CODE_PARAMETER = 'device';

/** Takes any case, and any spaces or dashes that a keyboard may give. */
export const normalizeUserCode = (typed: string): string =>
  typed
    .normalize('NFKC')
    .toUpperCase()
    .replace(/[^\p{L}\p{N}]/gu, '');

/** Keyed, because all plain digests of so short a code can be tried in minutes. */
export const userCodeDigest = (vault: Vault, userCode: string): string =>
  createHmac('sha256', vault.derive('user codes')).update(userCode).digest('hex');

/** Each device's record has a key of its own, so a page cannot be made to show another's code. */
const purposeOf = (recordId: string): string => `user code of ${recordId}`;

export const sealUserCode = (vault: Vault, recordId: string, userCode: string): Promise<string> =>
  seal(vault, purposeOf(recordId), { userCode });

/** The code as the device shows it. */
export async function openUserCode(vault: Vault, recordId: string, sealed: string): Promise<string | undefined> {
  return (await unseal<{ userCode: string }>(vault, purposeOf(recordId), sealed))?.userCode.replace(/^.{4}/, '$&-');
}
