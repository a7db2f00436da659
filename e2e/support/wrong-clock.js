import { renameSync } from 'node:fs';

/** `env` makes a process's system clock wrong by what `set` last said. Its monotonic clock stays right. */
export function wrongClock(site, name = 'clock') {
  const file = site.write(`${name}.offset`, '0');
  const preload = site.write(
    `${name}.cjs`,
    `const { readFileSync } = require('node:fs');
const { now } = Date;
Date.now = () => now() + Number(readFileSync(${JSON.stringify(file)}, 'utf8'));`,
  );
  return {
    env: { NODE_OPTIONS: `--require ${preload}` },
    set: (ms) => renameSync(site.write(`${name}.next`, String(ms)), file),
  };
}
