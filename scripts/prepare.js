// What every `npm run` entry point does first. It uses nothing but Node, because nothing may be installed yet.
import { spawnSync } from 'node:child_process';
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('..', import.meta.url));

/**
 * Runs a program to its end, and ends this one if it fails.
 * @param {string} command
 * @param {string[]} args
 * @param {import('node:child_process').SpawnSyncOptions} [options]
 */
export function run(command, args, options = {}) {
  const shell = command === 'npm' && process.platform === 'win32';
  const { status, error } = spawnSync(command, args, { cwd: ROOT, stdio: 'inherit', shell, ...options });
  if (error) console.error(`Cannot run ${command}: ${error.message}`);
  if (status !== 0) process.exit(status ?? 1);
}

/**
 * Installs a directory's dependencies if they are missing, or older than its lockfile.
 * @param {string} directory
 */
export function install(directory) {
  const modifiedMs = (/** @type {string} */ file) =>
    statSync(join(directory, file), { throwIfNoEntry: false })?.mtimeMs ?? 0;
  if (modifiedMs('node_modules/.package-lock.json') >= modifiedMs('package-lock.json')) return;
  console.error('Installing dependencies. Compiling SQLite can take two minutes.');
  // Standard output is left to the command that was asked for, which a script may be reading.
  run('npm', ['ci', '--include=dev'], { cwd: directory, stdio: ['ignore', 2, 2] });
}

export function prepare() {
  install(ROOT);
  run(process.execPath, ['scripts/build.js'], { stdio: ['ignore', 2, 2] });
}
