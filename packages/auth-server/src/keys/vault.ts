import { createHmac, randomBytes } from 'node:crypto';
import type { Database } from '@keyturn/service/database/open';
import { conflict, invalid, Problem, unavailable } from '@keyturn/service/problem';
import { CompactEncrypt, compactDecrypt, decodeProtectedHeader } from 'jose';
import type { Change } from '../storage/change.js';
import { type AuditedStore, change } from '../storage/change.js';
import { newId } from '../storage/ids.js';
import { TABLES } from '../storage/migrations.js';
import type { Store } from '../storage/store.js';
import { type MasterKeySource, writeMasterKey } from './master-key.js';

const WRAP = 'data-key:';
const SEALED_COLUMNS = [
  ['keys', 'privateKey'],
  ['legacyKeys', 'privateKey'],
  ['users', 'totpSecret'],
] as const;

interface DataKey {
  id: string;
  bytes: Uint8Array;
}

function encrypt(plain: Uint8Array, key: Uint8Array, kid: string): Promise<string> {
  return new CompactEncrypt(plain).setProtectedHeader({ alg: 'dir', enc: 'A256GCM', kid }).encrypt(key);
}

async function decrypt(sealed: string, key: Uint8Array): Promise<Buffer> {
  const options = { keyManagementAlgorithms: ['dir'], contentEncryptionAlgorithms: ['A256GCM'] };
  return Buffer.from((await compactDecrypt(sealed, key, options)).plaintext);
}

const wrapName = (master: Buffer): string =>
  WRAP + createHmac('sha256', master).update('fingerprint').digest('hex').slice(0, 16);

async function put(db: Database, name: string, value: string): Promise<void> {
  await db('secrets').insert({ name, value }).onConflict('name').merge();
}

const pepperRow = (db: Database): Promise<{ value: string } | undefined> =>
  db('secrets').where({ name: 'pepper' }).first();

async function wrap(db: Database, dataKey: DataKey, master: Buffer): Promise<void> {
  await put(db, wrapName(master), await encrypt(dataKey.bytes, master, dataKey.id));
}

export const lockedOut = (cause?: unknown): Problem => unavailable('This server cannot open the stored keys', cause);

export async function unwrapDataKey(db: Database, source: MasterKeySource): Promise<DataKey> {
  const master = source.read();
  const row = await db('secrets')
    .where({ name: wrapName(master) })
    .first();
  if (!row)
    throw invalid(
      `${source.ownFile ?? 'KEYTURN_MASTER_KEY'} is not the master key of this database (see KEYTURN_MASTER_KEY)`,
    );
  return { id: decodeProtectedHeader(row.value).kid ?? '', bytes: await decrypt(row.value, master) };
}

/**
 * Secrets are sealed under a data key, and the data key under the master key. While the master key is being
 * changed the data key is stored under both, so servers can be restarted one at a time.
 */
export class Vault {
  #dataKey: DataKey | undefined;
  #pepper: Buffer | undefined;

  private constructor(readonly source: MasterKeySource) {}

  static async open(store: Store, source: MasterKeySource): Promise<Vault> {
    if (!(await pepperRow(store.db))) {
      await change({ ...store, actor: 'server' }, async ({ db }) => {
        if (await pepperRow(db)) return;
        if (source.ownFile) writeMasterKey(source.ownFile, randomBytes(32), { replace: false });
        const dataKey = { id: newId(), bytes: randomBytes(32) };
        await wrap(db, dataKey, source.read());
        await put(db, 'pepper', await encrypt(randomBytes(32), dataKey.bytes, dataKey.id));
      });
    }
    const vault = new Vault(source);
    await vault.loadPepper(store.db);
    return vault;
  }

  /** If the master key no longer opens it, the old one is forgotten: it may have been replaced because it leaked. */
  async loadPepper(db: Database): Promise<void> {
    try {
      this.#pepper = await this.unseal(db, (await pepperRow(db))?.value ?? '');
    } catch (error) {
      if (error instanceof Problem) this.#pepper = undefined;
      throw error;
    }
  }

  /** Changes every derived key. Servers follow when they next load the key ring. */
  async replacePepper({ db, touch }: Change): Promise<void> {
    const { id, bytes } = await unwrapDataKey(db, this.source);
    await put(db, 'pepper', await encrypt(randomBytes(32), bytes, id));
    await touch('keys');
  }

  /** A key for one purpose, the same on every server and across changes of the master key. Ask at each use. */
  derive(purpose: string): Buffer {
    if (!this.#pepper) throw lockedOut();
    return createHmac('sha256', this.#pepper).update(purpose).digest();
  }

  /** Call inside a change, so that the data key cannot be replaced before the result is stored. */
  async seal(db: Database, plain: string): Promise<string> {
    const { id, bytes } = await unwrapDataKey(db, this.source);
    return encrypt(Buffer.from(plain), bytes, id);
  }

  async unseal(db: Database, sealed: string): Promise<Buffer> {
    if (!this.#dataKey || this.#dataKey.id !== decodeProtectedHeader(sealed).kid)
      this.#dataKey = await unwrapDataKey(db, this.source);
    return decrypt(sealed, this.#dataKey.bytes);
  }

  /** From now on this master key opens the database too. */
  addMasterKey(audited: AuditedStore, master: Buffer): Promise<void> {
    return change(audited, async ({ db, audit }) => {
      await wrap(db, await unwrapDataKey(db, this.source), master);
      await audit('master-key.added', wrapName(master).slice(WRAP.length));
    });
  }

  /** Both steps at once. Returns the vault to go on with, since a key from the settings is not read again. */
  async changeMasterKey(audited: AuditedStore, master: Buffer): Promise<Vault> {
    const { ownFile } = this.source;
    if (master.equals(this.source.read())) throw invalid('The new master key is the one in use');
    await this.addMasterKey(audited, master);
    if (ownFile) writeMasterKey(ownFile, master, { replace: true });
    const vault = await Vault.open(audited, { ownFile, read: () => master });
    await vault.dropOtherMasterKeys(audited);
    return vault;
  }

  /** Seals everything anew, so that only the master key in use opens it. */
  dropOtherMasterKeys(audited: AuditedStore): Promise<void> {
    return change(audited, async ({ db, audit, touch }) => {
      if ((await countMasterKeys(db)) < 2)
        throw conflict('There is only one master key; begin with: keyturn master-key add');
      const old = await unwrapDataKey(db, this.source);
      const fresh = { id: newId(), bytes: randomBytes(32) };
      await db('secrets').where('name', 'like', `${WRAP}%`).delete();
      for (const [table, column] of [...SEALED_COLUMNS, ['secrets', 'value'] as const]) {
        for (const row of await db(table).whereNotNull(column).select(TABLES[table], column)) {
          const sealed = await encrypt(await decrypt(row[column], old.bytes), fresh.bytes, fresh.id);
          await db(table).where(TABLES[table], row[TABLES[table]]).update(column, sealed);
        }
      }
      await wrap(db, fresh, this.source.read());
      await touch('keys');
      await audit('master-key.changed', wrapName(this.source.read()).slice(WRAP.length));
    });
  }
}

export async function countMasterKeys(db: Database): Promise<number> {
  return (await db('secrets').where('name', 'like', `${WRAP}%`).pluck('name')).length;
}
