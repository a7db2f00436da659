// One file, so that the scenarios share one build and one JVM for each Spring Boot.
import { readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { send } from '../../e2e/support/http.js';
import { startWithClock } from '../../e2e/support/in-process.js';
import { ROOT, run } from '../../e2e/support/processes.js';
import { program } from '../../e2e/support/programs.js';
import { Site } from '../../e2e/support/site.js';
import { describeWith, suiteScope } from '../../e2e/support/suites.js';
import { BootHost, GuardHost } from './apis.js';
import { withDpop } from './dpop-scenarios.js';
import { afterAStall, fromTheStart, whileRunning } from './feed-scenarios.js';
import { withKeyturn } from './keyturn-scenarios.js';
import { BOOTS, buildSamples, JWT, launchJava, startExample } from './samples.js';
import { configuring } from './spring-scenarios.js';

const guard = new GuardHost();
const boots = BOOTS.map((boot) => new BootHost(boot));
const read = (path) => readFileSync(join(ROOT, 'java', path), 'utf8');
const block = (language) => read('README.md').split(`\`\`\`${language}\n`)[1].split('```')[0];

function describeFeed(host) {
  describe(`${host.name} follows the feed`, () => whileRunning(host));
  describe(`${host.name}, newly started`, () => fromTheStart(host));
}

/** Begins work that a later test awaits, so that it overlaps the scenarios' waiting. */
function inBackground(work) {
  work.catch(() => {});
  return work;
}

let build;
beforeAll(() => {
  if (program('mvn')) build = inBackground(buildSamples('lint'));
});

describeFeed(guard);

describeWith(['mvn'], 'the Spring Boot starter', () => {
  const scope = suiteScope();
  let site;
  let examples;

  /** The README's API on each Spring Boot, one JVM after another: as it is, and as a WebFlux application. */
  async function startExamples() {
    const started = {};
    for (const boot of BOOTS) {
      const args = ['example.OrdersApi', `--${JWT}.issuer-uri=${site.url}`, '--server.address=127.0.0.1'];
      const webFlux = await launchJava(scope, { boot, kind: 'webflux' }, [...args, '--server.port=0']).exited;
      started[boot] = { webFlux, url: await startExample(scope, site.url, { boot }) };
    }
    return started;
  }

  beforeAll(async () => {
    site = await Site.create(scope);
    await Promise.all([startWithClock(site), build]);
    await Promise.all(boots.map((host) => host.launch(scope)));
    examples = inBackground(startExamples());
  });
  // Or a JVM could be launched after the others have been stopped.
  afterAll(() => Promise.allSettled([examples]));

  // First, since it warms both JVMs at once.
  describe('with a real Keyturn', () => withKeyturn([guard, ...boots]));
  afterAStall([guard, ...boots]);
  for (const host of boots) {
    describeFeed(host);
    describe(`configuring ${host.name}`, () => configuring(host));
    describe(`DPoP on ${host.name}`, () => withDpop(host));
  }

  test('the README shows the example’s own files', () => {
    expect(block('java')).toBe(read('sample/src/main/java/example/OrdersApi.java'));
    expect(block('yaml')).toBe(read('sample/src/main/resources/application.yaml'));
    expect(read('sample/pom.xml').replace(/^ +/gm, '')).toContain(block('xml').replace(/^ +/gm, ''));
  });

  test.each(BOOTS)('the README’s example runs on Spring Boot %i, without the actuator', async (boot) => {
    const { url } = (await examples)[boot];
    const [token, own] = [(await site.tokens()).access_token, (await site.clientToken()).body.access_token];
    expect((await send(url, { bearer: token })).body).toEqual({ owner: 'john.doe' });
    expect((await send(url, { bearer: own })).status).toBe(403);
    expect((await send(url)).status).toBe(401);
    await site.oauth('revoke', { token });
    await expect.poll(async () => (await send(url, { bearer: token })).status).toBe(401);
  });

  test.each(BOOTS)('the README’s DPoP client calls the example on Spring Boot %i', async (boot) => {
    const { url } = (await examples)[boot];
    const cwd = scope.directory();
    const code = block('js').replace('http://127.0.0.1:9000', site.url).replace('http://127.0.0.1:8082/orders', url);
    writeFileSync(join(cwd, 'orders.mjs'), code);
    symlinkSync(join(ROOT, 'node_modules'), join(cwd, 'node_modules'));
    const printed = await run(process.execPath, ['orders.mjs'], { cwd, env: { FORCE_COLOR: '0' } });
    expect(printed).toBe('{"owner":"john.doe"}\n401\n');
  });

  test.each(BOOTS)('a WebFlux application on Spring Boot %i does not start', async (boot) => {
    const { status, stdout } = (await examples)[boot].webFlux;
    expect(stdout).toContain('The Keyturn starter does not support WebFlux');
    expect(status).toBe(1);
  });
});
