// npm run simulate [-- --seeds N | --steps N] [--from SEED] [--database sqlite|postgres] [--guard MODULE]
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { parseArgs } from 'node:util';
import { startPostgres } from '../support/databases.js';
import { Scope } from '../support/processes.js';
import { HOW_TO_GET, program } from '../support/programs.js';
import { simulate, simulateMany } from './simulate.js';

const DATABASES = ['sqlite', 'postgres'];
/** A seed fixes the steps, but not the random numbers that a server draws at a restore. */
const REPLAYS = 30;

function fail(message) {
  console.error(message);
  process.exit(2);
}

function readOptions() {
  const options = Object.fromEntries(
    ['seeds', 'steps', 'from', 'database', 'guard'].map((name) => [name, { type: 'string' }]),
  );
  try {
    return parseArgs({ options }).values;
  } catch (error) {
    return fail(
      `${error.message}. The options are ${Object.keys(options)
        .map((name) => `--${name}`)
        .join(', ')}`,
    );
  }
}

const values = readOptions();
function whole(name, otherwise) {
  if (values[name] !== undefined && !/^[1-9]\d{0,8}$/.test(values[name]))
    fail(`--${name} must be a whole number, 1 or more`);
  return Number(values[name] ?? otherwise);
}
const [from, steps] = [whole('from', 1), whole('steps', Infinity)];
const seeds = whole('seeds', values.steps ? Infinity : 100);
if (values.database && !DATABASES.includes(values.database)) fail(`--database must be ${DATABASES.join(' or ')}`);
const databases = values.database ? [values.database] : DATABASES;
if (databases.includes('postgres') && !program('initdb'))
  fail(`PostgreSQL is missing: ${HOW_TO_GET.initdb}. Or pass --database sqlite`);
const otherGuard = values.guard && (await import(pathToFileURL(resolve(values.guard)))).createGuard;

const scope = new Scope();
let hasFailed = false;
for (const database of databases) {
  const postgresUrl = database === 'postgres' ? await (await startPostgres(scope)).newDatabase() : undefined;
  const startMs = performance.now();
  let seed = from;
  const nextSeed = (total) =>
    seed < from + seeds && total.steps < steps && total.failedSeeds.length === 0 ? seed++ : undefined;
  const total = await simulateMany(nextSeed, { postgresUrl, otherGuard });
  const seconds = Math.round((performance.now() - startMs) / 1000);
  console.log(`${database}: ${total.seeds} seeds from ${from}, ${total.steps} steps, ${seconds} s`);
  const [first] = total.failedSeeds;
  if (!first) continue;
  hasFailed = true;
  console.log(`${first.failure.split('\n')[0]}\nShrinking…`);
  let shrunk;
  for (let tries = 0; !shrunk && tries < REPLAYS; tries++)
    shrunk = (await simulate(first.seed, { postgresUrl, otherGuard })).failure;
  console.log(shrunk ?? `It passed ${REPLAYS} more times, so this is not shrunk.\n${first.failure}`);
}
await scope.close();
process.exit(hasFailed ? 1 : 0);
