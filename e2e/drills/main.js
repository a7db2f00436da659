// npm run drill [-- --short] [-- WORDS OF A DRILL'S NAME]
import { parseArgs } from 'node:util';
import { Scope } from '../support/processes.js';
import { HOW_TO_GET, program } from '../support/programs.js';
import { DRILLS } from './drills.js';

// The outages are longer than the refresh grace, and the wrong clock lasts through a sweep, in the full form.
const FULL = {
  kills: 100,
  restarts: 10,
  databaseAwayMs: 15_000,
  serversAwayMs: 60_000,
  clockWrongMs: 40_000,
  graceMs: 10_000,
};
const SHORT = { kills: 4, restarts: 2, databaseAwayMs: 500, serversAwayMs: 3000, clockWrongMs: 6000, graceMs: 2000 };

const { values, positionals } = parseArgs({ options: { short: { type: 'boolean' } }, allowPositionals: true });
const chosen = Object.entries(DRILLS).filter(([name]) => name.includes(positionals.join(' ')));
let failed = 0;
for (const [name, { needs, run }] of chosen) {
  const scope = new Scope();
  try {
    const missing = needs.find((need) => !program(need));
    if (missing) throw new Error(`It needs ${missing}: ${HOW_TO_GET[missing]}`);
    const result = await run(scope, values.short ? SHORT : FULL);
    console.log(
      `ok      ${name}\n        ${Object.entries(result)
        .map((entry) => entry.join(' '))
        .join(', ')}`,
    );
  } catch (error) {
    failed++;
    console.log(`FAILED  ${name}\n${error.stack}`);
  }
  await scope.close();
}
console.log(`${chosen.length - failed} passed, ${failed} failed`);
process.exit(failed > 0 || chosen.length === 0 ? 1 : 0);
