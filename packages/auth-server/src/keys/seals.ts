import { CompactEncrypt } from 'jose';
import type { Store } from '../storage/store.js';
import { decrypt } from './data-keys.js';
import type { Vault } from './vault.js';

/** For what a browser or an app carries for the server. It opens only for the same purpose. */
export function seal(vault: Vault, purpose: string, content: object, header: { zip?: 'DEF' } = {}): Promise<string> {
  return new CompactEncrypt(Buffer.from(JSON.stringify(content)))
    .setProtectedHeader({ alg: 'dir', enc: 'A256GCM', ...header })
    .encrypt(vault.derive(purpose));
}

export async function unseal<Content>(vault: Vault, purpose: string, sealed: string): Promise<Content | undefined> {
  const plain = await decrypt(sealed, vault.derive(purpose)).catch(() => undefined);
  return plain && JSON.parse(plain.toString());
}

interface SealServices {
  store: Store;
  vault: Vault;
}

export const sealUntil = (
  { vault }: SealServices,
  purpose: string,
  content: object,
  untilMs: number,
): Promise<string> => seal(vault, purpose, { ...content, untilMs });

export async function unsealInTime<Content>(
  { store, vault }: SealServices,
  purpose: string,
  sealed: string | undefined,
): Promise<(Content & { untilMs: number }) | undefined> {
  const content = sealed ? await unseal<Content & { untilMs: number }>(vault, purpose, sealed) : undefined;
  return content && content.untilMs > store.now() ? content : undefined;
}
