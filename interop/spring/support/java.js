import { readFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { send } from '../../../e2e/support/http.js';
import { freePort, isListening, ROOT, run } from '../../../e2e/support/processes.js';
import { program } from '../../../e2e/support/programs.js';

const PROJECT = join(ROOT, 'interop/spring');
// These JVMs are short-lived, so starting quickly counts for more than running quickly.
const QUICK_START = ['-XX:TieredStopAtLevel=1', '-XX:+UseSerialGC'];
const JAVA = process.env.JAVA_HOME ? join(process.env.JAVA_HOME, 'bin/java') : 'java';

/** Lints and compiles the apps. */
export function buildApps() {
  const MAVEN_OPTS = [process.env.MAVEN_OPTS ?? '', ...QUICK_START].join(' ');
  return run(program('mvn'), ['--batch-mode', '--quiet', 'compile'], { cwd: PROJECT, env: { MAVEN_OPTS } });
}

/** A JVM for the apps of `module`. Its `start` takes an app's class and properties, and gives the app's address. */
export async function startJvm(scope, module) {
  const port = await freePort();
  const directory = scope.directory();
  const classPath = [
    join(PROJECT, 'host/target/classes'),
    join(PROJECT, module, 'target/classes'),
    readFileSync(join(PROJECT, module, 'target/classpath'), 'utf8').trim(),
  ].join(delimiter);
  const options = [...QUICK_START, '-Xms256m', `-Djava.io.tmpdir=${directory}`, '-cp', classPath];
  await scope.launch(JAVA, [...options, 'interop.Host', `${port}`]).ready(() => isListening(port));
  return {
    async start(app, properties) {
      const all = {
        'server.address': '127.0.0.1',
        'server.port': await freePort(),
        'spring.main.banner-mode': 'off',
        'spring.mvc.servlet.load-on-startup': 1,
        'logging.level.root': 'error',
        ...properties,
      };
      const body = Object.entries(all)
        .map(([name, value]) => `--${name}=${value}`)
        .join('\0');
      const { status, text } = await send(`http://127.0.0.1:${port}/${app}`, { body });
      if (status !== 204) throw new Error(`${app} did not start: ${text.replace(/^\tat .*\n/gm, '')}`);
      return `http://127.0.0.1:${all['server.port']}`;
    },
  };
}

export const prefixed = (prefix, properties) =>
  Object.fromEntries(Object.entries(properties).map(([name, value]) => [`${prefix}.${name}`, value]));

export const startCurrentApi = (jvm, app, properties) =>
  jvm.start(app, prefixed('spring.security.oauth2.resourceserver.jwt', properties));
