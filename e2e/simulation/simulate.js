import { createGuard } from '@keyturn/guard';
import fc from 'fast-check';
import { Model } from './model.js';
import { checkPromises } from './promises.js';
import { commands } from './steps.js';
import { World } from './world.js';

const MAX_STEPS = 300;
const SHRINK_MS = 300_000;

/**
 * Plays the steps that one seed gives. Returns how many there were and, if a promise broke, the shortest steps found
 * that break it. `otherGuard` is the `createGuard` of another release, which runs beside two of this one.
 */
export async function simulate(seed, { postgresUrl, otherGuard, shrinks = true } = {}) {
  const guardMakers = [createGuard, createGuard, ...(otherGuard ? [otherGuard] : [])];
  let steps;
  const property = fc.asyncProperty(commands(checkPromises, MAX_STEPS), async (list) => {
    const [model, world] = [new Model(), new World({ postgresUrl, guardMakers })];
    try {
      await world.open();
      await fc.asyncModelRun(() => ({ model, real: world }), list);
    } finally {
      steps ??= model.steps;
      await world.close();
    }
  });
  const options = { seed, numRuns: 1, unbiased: true, endOnFailure: !shrinks, skipAllAfterTimeLimit: SHRINK_MS };
  const { failed, counterexample, errorInstance } = await fc.check(property, options);
  const played = String(counterexample?.[0]).replaceAll(',\n', '\n');
  return { steps, failure: failed ? `Seed ${seed}: ${errorInstance?.stack}\nafter these steps:${played}` : undefined };
}

/** Worlds spend much of their time waiting for a guard's next request, so several run at once. */
export async function simulateMany(nextSeed, options, atOnce = 6) {
  const total = { seeds: 0, steps: 0, failedSeeds: [] };
  const work = async () => {
    for (let seed = nextSeed(total); seed !== undefined; seed = nextSeed(total)) {
      const { steps, failure } = await simulate(seed, { ...options, shrinks: false });
      total.seeds++;
      total.steps += steps;
      if (failure) total.failedSeeds.push({ seed, failure });
    }
  };
  await Promise.all(Array.from({ length: atOnce }, work));
  return total;
}
