import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { run } from '../support/processes.js';

/** A directory that can be made to run out of space: a small tmpfs where one may be mounted, else a file size limit. */
export async function smallDisk(scope) {
  const directory = scope.directory();
  const isMounted = await run('mount', ['-t', 'tmpfs', '-o', 'size=32m', 'tmpfs', directory]).then(
    () => true,
    () => false,
  );
  if (!isMounted) {
    const limit = (size) => (servers) =>
      Promise.all(servers.map(({ pid }) => run('prlimit', [`--pid=${pid}`, `--fsize=${size}:`])));
    return { directory, kind: 'file size limit', fill: limit(1024), free: limit('unlimited') };
  }
  scope.defer(() => run('umount', [directory]));
  const ballast = join(directory, 'ballast');
  const fill = () => {
    try {
      writeFileSync(ballast, Buffer.alloc(33 * 2 ** 20));
    } catch (error) {
      if (error.code !== 'ENOSPC') throw error;
    }
  };
  return { directory, kind: 'tmpfs', fill, free: () => rmSync(ballast) };
}
