// One file, so that the scenarios share one build and one JVM for each Spring Boot.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { send } from '../../e2e/support/http.js';
import { startWithClock } from '../../e2e/support/in-process.js';
import { ROOT } from '../../e2e/support/processes.js';
import { Site } from '../../e2e/support/site.js';
import { describeWith, suiteScope, testScope } from '../../e2e/support/suites.js';
import { BootHost, GuardHost } from './apis.js';
import { afterAStall, fromTheStart, whileRunning } from './feed-scenarios.js';
import { withKeyturn } from './keyturn-scenarios.js';
import { BOOTS, buildSamples, startExample } from './samples.js';
import { configuring } from './spring-scenarios.js';

const guard = new GuardHost();
const boots = BOOTS.map((boot) => new BootHost(boot));
const read = (path) => readFileSync(join(ROOT, 'java', path), 'utf8');

function describeFeed(host) {
  describe(`${host.name} follows the feed`, () => whileRunning(host));
  describe(`${host.name}, newly started`, () => fromTheStart(host));
}

describeFeed(guard);

describeWith(['mvn'], 'the Spring Boot starter', () => {
  const scope = suiteScope();

  beforeAll(async () => {
    await buildSamples('lint');
    await Promise.all(boots.map((host) => host.launch(scope)));
  });

  // First, since it warms both JVMs at once.
  describe('with a real Keyturn', () => withKeyturn([guard, ...boots]));
  afterAStall([guard, ...boots]);
  for (const host of boots) {
    describeFeed(host);
    describe(`configuring ${host.name}`, () => configuring(host));
  }

  test('the README shows the example’s own files', () => {
    const block = (language) => read('README.md').split(`\`\`\`${language}\n`)[1].split('```')[0];
    expect(block('java')).toBe(read('sample/src/main/java/example/OrdersApi.java'));
    expect(block('yaml')).toBe(read('sample/src/main/resources/application.yaml'));
    expect(read('sample/pom.xml').replace(/^ +/gm, '')).toContain(block('xml').replace(/^ +/gm, ''));
  });

  test('the README’s example runs on each Spring Boot, without the actuator', async () => {
    const site = await Site.create(testScope());
    await startWithClock(site);
    const urls = await Promise.all(BOOTS.map((boot) => startExample(site.scope, site.url, { boot })));
    for (const url of urls) {
      const [token, own] = [(await site.tokens()).access_token, (await site.clientToken()).body.access_token];
      expect((await send(url, { bearer: token })).body).toEqual({ owner: 'john.doe' });
      expect((await send(url, { bearer: own })).status).toBe(403);
      expect((await send(url)).status).toBe(401);
      await site.oauth('revoke', { token });
      await expect.poll(async () => (await send(url, { bearer: token })).status).toBe(401);
    }
  });
});
