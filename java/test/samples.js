import { readFileSync } from 'node:fs';
import { basename, delimiter, join } from 'node:path';
import { freePort, isListening, ROOT, run } from '../../e2e/support/processes.js';

export const BOOTS = [3, 4];
/** For a JVM that lives for seconds, these save work. */
export const QUICK_JVM = ['-XX:TieredStopAtLevel=1', '-XX:+UseSerialGC'];
export const JWT = 'spring.security.oauth2.resourceserver.jwt';

/** The jars that each kind of application would not have. */
const WITHOUT = {
  actuator: /webflux|reactor|netty/,
  plain: /webflux|reactor|netty|actuator|health|micrometer-(core|metrics|jakarta)/,
  webflux: /tomcat|webmvc|servlet/,
};

/** One reactor build, which installs nothing in the local Maven repository. */
export function buildSamples(...profiles) {
  const args = ['-B', '-q', '-f', join(ROOT, 'java/pom.xml'), `-P${['samples', ...profiles]}`, 'package'];
  return run('mvn', args, { env: { MAVEN_OPTS: [process.env.MAVEN_OPTS ?? '', ...QUICK_JVM].join(' ') } });
}

export function launchJava(scope, { boot, kind, jvm = QUICK_JVM }, args) {
  const target = join(ROOT, `java/sample/boot${boot}/target`);
  const jars = readFileSync(join(target, 'classpath'), 'utf8').split(delimiter);
  const classpath = [join(target, 'classes'), ...jars.filter((jar) => !WITHOUT[kind].test(basename(jar)))];
  return scope.launch('java', [...jvm, '-cp', classpath.join(delimiter), ...args]);
}

/** The README's API, in a JVM of its own. Gives the address of its one route. */
export async function startExample(scope, issuer, options) {
  const port = await freePort();
  const args = ['example.OrdersApi', `--${JWT}.issuer-uri=${issuer}`, `--server.port=${port}`];
  await launchJava(scope, { kind: 'plain', ...options }, [...args, '--server.address=127.0.0.1']).ready(() =>
    isListening(port),
  );
  return `http://127.0.0.1:${port}/orders`;
}
