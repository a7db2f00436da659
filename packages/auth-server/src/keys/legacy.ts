import { createPrivateKey, createPublicKey, createSecretKey, type KeyObject } from 'node:crypto';
import type { Database } from '@keyturn/service/database/open';
import { conflict, invalid, notFound } from '@keyturn/service/problem';
import type { JWK } from 'jose';
import { applyClientPatch, readClients, requireClient } from '../clients/clients.js';
import { type ClientView, clientView } from '../clients/view.js';
import type { Change } from '../storage/change.js';
import { type AuditedStore, change } from '../storage/change.js';
import { newId } from '../storage/ids.js';
import { inBatches } from '../storage/in-batches.js';
import { NO_TRAFFIC, readMoveMarks, setMoveMarks } from '../storage/move-marks.js';
import { fingerprintOf, noteRevokedKey } from './receipts.js';
import { dropOldServerCallers, noteOldServerCallers } from './token-key-callers.js';
import type { Vault } from './vault.js';

/** The fixed key of the server that Keyturn replaces. There is at most one. */
export interface LegacyKey {
  kid: string;
  alg: 'HS256' | 'RS256';
  /** Until then the old server's refresh tokens are exchanged. */
  acceptUntilMs: number;
  /** A client has been pinned to it, so an RSA key's public half is in the JWKS. */
  hasSigned: boolean;
  verifier: KeyObject;
  signer: KeyObject | undefined;
}

export function legacySecret(secret: Buffer): JWK {
  if (secret.length === 0) throw invalid('The secret is empty');
  if (secret.includes('-----BEGIN')) throw invalid('That is a PEM key, not a secret; pass its file with --pem');
  return { kty: 'oct', k: secret.toString('base64url') };
}

export function legacyPem(pem: string, file: string): JWK {
  if (pem.includes('ENCRYPTED'))
    throw invalid(`${file} is encrypted; decrypt it with: openssl pkey -in FILE -out key.pem`);
  let key: KeyObject;
  try {
    // A key pasted from application.yml is indented; one from a .properties file has \n for line breaks.
    const text = pem.replace(/\\n|\r\n?/g, '\n').replace(/^[ \t]+/gm, '');
    key = text.includes('PRIVATE KEY') ? createPrivateKey(text) : createPublicKey(text);
  } catch {
    throw invalid(`${file} is not a PEM key. A Java keystore must be converted first, with keytool and openssl`);
  }
  if (key.asymmetricKeyType !== 'rsa') throw invalid(`${file} is not an RSA key`);
  const bits = key.asymmetricKeyDetails?.modulusLength ?? 0;
  if (bits < 2048) throw invalid(`${file} is an RSA key of ${bits} bits; RFC 7518 needs 2048 or more`);
  return key.export({ format: 'jwk' }) as JWK;
}

function keysOf(jwk: JWK): Pick<LegacyKey, 'verifier' | 'signer'> {
  if (jwk.k) {
    const secret = createSecretKey(Buffer.from(jwk.k, 'base64url'));
    return { verifier: secret, signer: secret };
  }
  const input = { key: { ...jwk }, format: 'jwk' } as const;
  return { verifier: createPublicKey(input), signer: jwk.d ? createPrivateKey(input) : undefined };
}

export async function readLegacyKey(db: Database, vault: Vault): Promise<LegacyKey | undefined> {
  const row = await db('legacyKeys').first();
  if (!row) return undefined;
  const jwk: JWK = JSON.parse((await vault.unseal(db, row.privateKey)).toString());
  return {
    kid: row.kid,
    alg: row.alg,
    acceptUntilMs: row.acceptUntilMs,
    hasSigned: row.hasSigned === 1,
    ...keysOf(jwk),
  };
}

/** Importing the same key again moves its window and adds pins. */
export function importLegacyKey(
  audited: AuditedStore,
  vault: Vault,
  jwk: JWK,
  options: { acceptForMs: number; pin: readonly string[] },
): Promise<LegacyKey> {
  return change(audited, async (work) => {
    const { db, latestMs, touch, audit } = work;
    const old = await readLegacyKey(db, vault);
    const keys = keysOf(jwk);
    if (old && !old.verifier.equals(keys.verifier)) {
      throw conflict('Another legacy key is already imported; remove it first with: keyturn keys remove-legacy');
    }
    const hasSigned = old?.hasSigned || options.pin.length > 0;
    if (hasSigned && !keys.signer)
      throw invalid('Pinning a client needs the private key, and this is only the public one');
    const key = {
      kid: old?.kid ?? `legacy-${newId()}`,
      alg: jwk.k ? 'HS256' : 'RS256',
      acceptUntilMs: latestMs + options.acceptForMs,
    } as const;
    const privateKey = await vault.seal(db, JSON.stringify(jwk));
    await db('legacyKeys')
      .insert({ ...key, privateKey, hasSigned: Number(hasSigned) })
      .onConflict('kid')
      .merge();
    if (!old) {
      // The old server's key is taken over before its traffic is.
      await setMoveMarks(db, NO_TRAFFIC);
      await noteOldServerCallers(db, key.kid);
    }
    for (const id of options.pin) await applyClientPatch(work, id, { pinned: true });
    await touch('keys');
    await audit('key.legacy-imported', key.kid, { alg: key.alg });
    return { ...key, ...keys, hasSigned };
  });
}

const pinnedClientIds = (db: Database): Promise<string[]> =>
  db('clients').where('config', 'like', '%"pinned":true%').pluck('id');

/** A server goes on signing from what it last read for up to this long. */
const UNPIN_LAG_MS = 5000;

/** Remembers how long the tokens that the legacy key has signed for this client live on. */
async function noteUnpinned({ db, counters, issuedByMs }: Change, accessTtlMs: number): Promise<void> {
  const untilMs = Math.max(counters.accessFloorMs, issuedByMs + accessTtlMs) + UNPIN_LAG_MS;
  const marks = await readMoveMarks(db);
  const isSecret = (await db('legacyKeys').first())?.alg === 'HS256';
  await setMoveMarks(db, {
    unpinnedUntilMs: Math.max(marks.unpinnedUntilMs, untilMs),
    ...(isSecret && { secretTokensUntilMs: Math.max(marks.secretTokensUntilMs, untilMs) }),
  });
}

async function unpin(work: Change, ids: readonly string[]): Promise<void> {
  for (const { id, pinned, accessTtlMs } of await readClients(work.db, ids)) {
    if (!pinned) continue;
    await noteUnpinned(work, accessTtlMs);
    await applyClientPatch(work, id, { pinned: false });
  }
}

export function unpinClient(audited: AuditedStore, id: string): Promise<ClientView> {
  return change(audited, async (work) => {
    const { pinned, accessTtlMs } = await requireClient(work.db, id);
    if (pinned) await noteUnpinned(work, accessTtlMs);
    return clientView(await applyClientPatch(work, id, { pinned: false }, { event: 'client.unpinned' }));
  });
}

/** Unpins every client and voids what Keyturn signed with the key. Their sessions go on. False if there is no key. */
export async function deleteLegacyKey(work: Change): Promise<boolean> {
  const row = await work.db('legacyKeys').first();
  if (!row) return false;
  await unpin(work, await pinnedClientIds(work.db));
  await work.db('legacyKeys').delete();
  await dropOldServerCallers(work.db);
  await work.revoke(row.kid, await work.horizon('access'));
  await noteRevokedKey(work, fingerprintOf(row.kid));
  await work.touch('keys');
  await work.audit('key.legacy-removed', row.kid);
  return true;
}

export async function removeLegacyKey(audited: AuditedStore): Promise<void> {
  await inBatches(await pinnedClientIds(audited.db), 10, (ids) => change(audited, (work) => unpin(work, ids)));
  if (!(await change(audited, deleteLegacyKey))) throw notFound('No legacy key is imported');
}
