import { beforeAll, expect, test } from 'vitest';
import { examplesIn, runExamples } from './support/manual.js';
import { Site } from './support/site.js';
import { suiteScope } from './support/suites.js';

const scope = suiteScope();
let site;

beforeAll(async () => {
  site = await Site.running(scope);
});

test.each([
  ['docs/dpop.md', '200 401'],
  ['docs/client-keys.md', 'billing'],
  ['docs/audiences.md', 'orders\nhttps://billing.example.org'],
  ['docs/token-exchange.md', 'john.doe orders-service read'],
])('the example of %s runs as it is printed', async (page, printed) => {
  expect(await runExamples(site, page, '## Example')).toBe(printed);
});

test('the example of docs/client-secrets.md gives the statuses in its comments', async () => {
  const printed = await runExamples(site, 'docs/client-secrets.md', '## Example');
  expect(printed.match(/^\d{3}$/gm)).toEqual(['200', '200', '401']);
});

test.each(['docs/apply.md', 'docs/audit.md'])('the example of %s prints what is shown below it', async (page) => {
  expect(await runExamples(site, page, '## Example')).toBe(examplesIn(site, page, '## Example').at(-1).code.trim());
});

test('the example of docs/admin-api.md describes a role', async () => {
  expect(JSON.parse(await runExamples(site, 'docs/admin-api.md', '## Example')).description).toBe('Takes orders');
});
