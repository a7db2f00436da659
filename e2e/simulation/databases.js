import { copyFileSync, existsSync, mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { query } from '../support/databases.js';

// The places where a world can keep its database.

/** In memory where the system has such a disk, since no step is a power cut. */
export const scratchDirectory = () => mkdtempSync(join(existsSync('/dev/shm') ? '/dev/shm' : tmpdir(), 'keyturn-'));

export function sqlitePlace(directory) {
  const file = join(directory, 'data', 'keyturn.db');
  return {
    env: { KEYTURN_DATA_DIR: join(directory, 'data') },
    async empty() {
      rmSync(join(directory, 'data'), { recursive: true, force: true });
      mkdirSync(join(directory, 'data'));
    },
    copyTo: (db, path) => db.raw('vacuum into ?', [path]),
    overwriteWith: (path) => copyFileSync(path, file),
    async close() {},
  };
}

let schemas = 0;

export function postgresPlace(url) {
  const schema = `world_${process.pid}_${++schemas}`;
  const drop = `drop schema if exists ${schema} cascade`;
  const options = encodeURIComponent(`-c search_path=${schema} -c synchronous_commit=off`);
  return {
    env: { KEYTURN_DATABASE_URL: `${url}?options=${options}` },
    empty: () => query(url, `${drop}; create schema ${schema}`),
    close: () => query(url, drop),
  };
}
