import { expect, test } from 'vitest';
import { atOnce } from '../../../e2e/support/http.js';
import { startWithClock } from '../../../e2e/support/in-process.js';
import { Site } from '../../../e2e/support/site.js';
import { testScope } from '../../../e2e/support/suites.js';
import { createMetrics } from '../dist/http/metrics.js';
import { batched } from '../dist/storage/batch.js';

test('5,000 calls may wait for one statement; the next gets 503, and the others their own answers', async () => {
  const double = batched(async (numbers) => numbers.map((number) => 2 * number));
  const waiting = atOnce(5000, double);
  await expect(double(0)).rejects.toMatchObject({ status: 503 });
  expect(await waiting).toEqual(Array.from({ length: 5000 }, (_, index) => 2 * index));
});

test('the metrics name 200 clients, and count the rest together', async () => {
  const metrics = createMetrics(await startWithClock(await Site.create(testScope()), { demo: false }));
  for (let index = 0; index < 250; index++) metrics.grant(`client-${index}`, 'password', 'granted');
  const lines = (await metrics.registry.metrics()).match(/^keyturn_password_grants_total.*/gm);
  expect([lines.length, lines.at(-1)]).toEqual([201, 'keyturn_password_grants_total{client="(other)"} 50']);
});
