import { beforeAll, expect, test } from 'vitest';
import { runExamples } from './support/manual.js';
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
