import { randomBytes } from 'node:crypto';
import { closeSync, existsSync, fsyncSync, linkSync, openSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { codeOf, invalid } from '@keyturn/service/problem';
import { type Environment, fromEnvironment, readNamedFile } from '@keyturn/service/settings/load';
import { parsed } from '@keyturn/service/validate';
import { z } from 'zod';

export const masterKeyText = z
  .string()
  .trim()
  .regex(/^[\w+/-]{43}=?$/, 'must be 32 bytes in base64, as from: openssl rand -base64 32');

export interface MasterKeySource {
  /** The file that Keyturn keeps by itself, when no key is set. */
  ownFile: string | undefined;
  /** Reads a file anew each time, so that a running server follows a change. */
  read(): Buffer;
}

export function decodeMasterKey(text: string, name: string): Buffer {
  return Buffer.from(parsed(masterKeyText, text, name), 'base64');
}

export function masterKeySource(settings: {
  masterKey?: string | undefined;
  dataDir: string;
  env: Environment;
}): MasterKeySource {
  const { masterKey, dataDir, env } = settings;
  const name = 'KEYTURN_MASTER_KEY';
  if (masterKey)
    return { ownFile: undefined, read: () => decodeMasterKey(fromEnvironment(env, name) ?? masterKey, name) };
  const ownFile = join(dataDir, 'master.key');
  const read = (): Buffer => {
    if (!existsSync(ownFile)) throw invalid(`The master key is missing: put ${ownFile} back, or set ${name}`);
    return decodeMasterKey(readNamedFile(ownFile, name).toString(), `The master key in ${ownFile}`);
  };
  return { ownFile, read };
}

/** Durable before it returns, and never half written. Without `replace`, the first writer wins. */
export function writeMasterKey(file: string, key: Buffer, { replace }: { replace: boolean }): void {
  const partial = `${file}.${randomBytes(6).toString('hex')}`;
  try {
    writeFileSync(partial, `${key.toString('base64')}\n`, { mode: 0o600, flush: true });
    (replace ? renameSync : linkSync)(partial, file);
  } catch (error) {
    if (codeOf(error) !== 'EEXIST') throw invalid(`KEYTURN_DATA_DIR: cannot write ${file} (${codeOf(error)})`);
  } finally {
    rmSync(partial, { force: true });
  }
  if (process.platform === 'win32') return;
  const directory = openSync(dirname(file), 'r');
  fsyncSync(directory);
  closeSync(directory);
}
