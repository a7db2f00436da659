import { expect, test } from 'vitest';
import { simulateMany } from './simulation/simulate.js';
import { describeOnEachDatabase } from './support/suites.js';

describeOnEachDatabase('the simulation', (database) => {
  test('nothing revoked is accepted, nothing valid is refused, and no session ends without a cause', async () => {
    const postgresUrl = await database.postgres?.newDatabase();
    const seeds = Array.from({ length: postgresUrl ? 4 : 20 }, (_, index) => index + 1);
    const { steps, failedSeeds } = await simulateMany(() => seeds.shift(), { postgresUrl });
    expect(failedSeeds.map(({ failure }) => failure)).toEqual([]);
    expect(steps).toBeGreaterThan(300);
  });
});
