import { cpSync, existsSync, mkdirSync, readFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { expect, test } from 'vitest';
import { startPostgres } from '../support/databases.js';
import { outcome } from '../support/http.js';
import { isListening, ROOT, run } from '../support/processes.js';
import { program } from '../support/programs.js';
import { Site } from '../support/site.js';
import { describeWith, testScope } from '../support/suites.js';

/** Plays the Dockerfile with no Docker engine: each stage's /app is an empty directory. Gives the last stage. */
async function buildImage(scope, context) {
  const stages = new Map();
  let stage;
  for (const [, instruction, text] of readFileSync(join(context, 'Dockerfile'), 'utf8').matchAll(/^([A-Z]+) (.*)$/gm)) {
    if (instruction === 'FROM') {
      stage = { cwd: scope.directory(), env: {} };
      stages.set(text.split(' AS ')[1], stage);
    } else if (instruction === 'COPY') {
      const [, from, source, target] = /^(?:--from=(\w+) \/app\/)?(\S+) (\S+)$/.exec(text);
      cpSync(join(stages.get(from ?? '')?.cwd ?? context, source), join(stage.cwd, target), {
        recursive: true,
        verbatimSymlinks: true,
      });
    } else if (instruction === 'ENV') {
      for (const [, name, value] of text.matchAll(/(\w+)=(\S+)/g))
        stage.env[name] = value.replace('/app', stage.cwd).replace('$PATH', process.env.PATH);
    } else if (instruction === 'RUN') {
      await run('sh', ['-c', process.getuid() === 0 ? text : text.replace(/chown \S+/, 'ls')], stage);
    } else if (instruction === 'USER') stage.user = text;
  }
  return stage;
}

describeWith(['docker-compose', 'initdb', 'openssl'], 'the Docker files', () => {
  test('the compose file is valid, and the image’s steps run both servers with its settings and generated secrets', async () => {
    const scope = testScope();
    const checkout = scope.directory();
    for (const file of (await run('git', ['ls-files', '-z'], { cwd: ROOT })).split('\0').filter(Boolean)) {
      mkdirSync(dirname(join(checkout, file)), { recursive: true });
      cpSync(join(ROOT, file), join(checkout, file));
    }
    const image = await buildImage(scope, checkout);
    expect([image.user, existsSync(join(image.cwd, 'node_modules/vitest'))]).toEqual(['1000:1000', false]);

    const secrets = join(checkout, 'secrets');
    const makeSecrets = () =>
      run('sh', [join(checkout, 'scripts/compose-secrets.sh')]).then(() =>
        readFileSync(join(secrets, 'master_key'), 'utf8'),
      );
    expect(await makeSecrets()).toBe(await makeSecrets());
    const config = JSON.parse(
      await run(program('docker-compose'), ['--profile', 'ldap', 'config', '--format', 'json'], {
        cwd: checkout,
        env: { KEYTURN_FLAGS: '--demo' },
      }),
    );
    expect(
      Object.entries(config.services)
        .map(([name, { healthcheck }]) => healthcheck.test && name)
        .sort(),
    ).toEqual(['api', 'auth', 'ldap', 'postgres']);

    const site = await Site.create(scope);
    const database = await (await startPostgres(scope)).newDatabase();
    const local = (text) =>
      text
        .replace(/\/run\/secrets\/(\w+)/g, (_, name) => resolve(config.secrets[name].file))
        .replace(/http:\/\/[\w.]+:9000/, site.url)
        .replace('http://127.0.0.1:8080', site.apiUrl);
    // The test cluster's own superuser has the name that the script gives to the server's role.
    const init = local(readFileSync(join(checkout, 'deploy/postgres-init.sql'), 'utf8')).replace(
      'create role keyturn',
      'alter role keyturn',
    );
    await run(program('psql'), ['-v', 'ON_ERROR_STOP=1', database], { input: init });

    for (const [name, port] of [
      ['auth', site.env.KEYTURN_PORT],
      ['api', site.env.KEYTURN_API_PORT],
    ]) {
      const { command, environment, healthcheck } = config.services[name];
      const env = Object.fromEntries(Object.entries(environment).map(([key, value]) => [key, local(value)]));
      const urlFile = Object.keys(env).find((key) => key.endsWith('DATABASE_URL_FILE'));
      env[urlFile] = site.write(
        `${name}-url`,
        readFileSync(env[urlFile], 'utf8').replace('@postgres/', `@${new URL(database).host}/`),
      );
      const loopback = { KEYTURN_HOST: '127.0.0.1', KEYTURN_API_HOST: '127.0.0.1' };
      await scope
        .launch(command[0], command.slice(1), {
          cwd: image.cwd,
          env: { ...image.env, ...site.env, ...env, ...loopback },
        })
        .ready(() => isListening(port));
      await run(healthcheck.test[1], healthcheck.test.slice(2).map(local));
    }
    expect(outcome(await site.api('/springjwt/users', await site.tokens('admin.admin')))).toBe('200');
  });
});
