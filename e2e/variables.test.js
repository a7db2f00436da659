import { expect, test } from 'vitest';
import { withDemoDefaults } from '../packages/auth-server/dist/demo.js';
import * as auth from '../packages/auth-server/dist/settings.js';
import * as api from '../packages/resource-server/dist/settings.js';
import { variableOf, withFileForm } from '../packages/service/dist/settings/variables.js';
import { KEYTURN_API, Site } from './support/site.js';
import { testScope } from './support/suites.js';

const SERVERS = { auth, api };
const MISSPELT = { KEYTURN_DATABSE_URL: 'postgres://a:hunter2@127.0.0.1/a', KEYTURN_API_AUDIENSE: 'hunter2' };
const WARNING = 'KEYTURN_DATABSE_URL is not a setting, and is ignored. Did you mean KEYTURN_DATABASE_URL?';
const API_WARNING = 'KEYTURN_API_AUDIENSE is not a setting, and is ignored. Did you mean KEYTURN_API_AUDIENCE?';

test.each([
  ['auth', 'KEYTURN_DATABSE_URL_FILE', 'KEYTURN_DATABASE_URL_FILE'],
  ['auth', 'KEYTURN_MASTERKEY', 'KEYTURN_MASTER_KEY'],
  ['auth', 'KEYTRUN_ISSUER', 'KEYTURN_ISSUER'],
  ['auth', 'keyturn_port', 'KEYTURN_PORT'],
  ['auth', 'KEYTURN_CONFIG_FILE', 'KEYTURN_CONFIG'],
  ['auth', 'KEYTURN_IMPROT_PASSWORD', 'KEYTURN_IMPORT_PASSWORD'],
  ['auth', 'KEYTURN_COLOUR', undefined],
  ['api', 'KEYTURN_API_CLEINT_SECRET', 'KEYTURN_API_CLIENT_SECRET'],
  ['api', 'KEYTURN_API_ISSUER', 'KEYTURN_ISSUER'],
  ['api', 'KEYTURN_ISUER', 'KEYTURN_ISSUER'],
])('%s takes %s for a slip', (server, variable, nearest) => {
  expect(SERVERS[server].unknownVariables({ [variable]: 'x' })).toEqual([{ variable, nearest }]);
});

test.each(['auth', 'api'])('%s says nothing of a variable that something reads', (server) => {
  const names = [
    ...[auth, api].flatMap(({ settingsSchema, PREFIX }) =>
      Object.keys(settingsSchema.shape).flatMap((key) => withFileForm(variableOf(key, PREFIX))),
    ),
    ...['CONFIG', 'API_CONFIG', 'FLAGS', 'IMPORT_PASSWORD', 'IMPORT_REDIS_PASSWORD_FILE'].map(
      (name) => `KEYTURN_${name}`,
    ),
    ...['KEYTURN_NIGHTLY_SECRET', 'KEYTURN_ROOT_PASSWORD', 'KEYTURN_API_ORDERS_SECRET', 'PORT', 'DATABASE_URL'],
  ];
  expect(SERVERS[server].unknownVariables(Object.fromEntries(names.map((name) => [name, 'x'])))).toEqual([]);
});

test('a Service’s address is no port for any reader of it, and the environment is left as it was', async () => {
  const env = Object.freeze({ KEYTURN_PORT: 'tcp://127.0.0.1:1', KEYTURN_API_PORT: 'tcp://127.0.0.1:2' });
  expect(withDemoDefaults(await auth.readSettings(env))).toMatchObject({
    port: 9000,
    consoleApiUrl: 'http://127.0.0.1:8080',
  });
  expect(await api.readSettings(env)).toMatchObject({ port: 8080, issuer: 'http://127.0.0.1:9000' });
});

test('a schema without PostgreSQL is refused', async () => {
  await expect(auth.readSettings({ KEYTURN_DATABASE_SCHEMA: 'auth' })).rejects.toThrow('needs KEYTURN_DATABASE_URL');
});

test('a server logs a misspelt variable once, whatever its workers, and starts', async () => {
  const site = await Site.create(testScope(), { env: MISSPELT });
  await Promise.all([site.startAuth({ args: ['--workers', '2'] }), site.startApi()]);
  await expect.poll(() => site.auth.stdout.match(/"listening"/g)?.length).toBe(2);
  for (const [server, msg] of [
    [site.auth, WARNING],
    [site.resourceServer, API_WARNING],
  ]) {
    const { stdout, stderr } = await server.stop();
    const lines = stdout.split('\n').filter((line) => line.includes('not a setting'));
    expect(lines.map((line) => JSON.parse(line))).toMatchObject([{ level: 40, msg }]);
    expect(stdout + stderr).not.toContain('hunter2');
  }
});

test('a command warns on standard error, and so does a start that the slip may have stopped', async () => {
  const site = await Site.create(testScope(), { env: MISSPELT });
  expect(await site.attempt('routes --json', { bin: KEYTURN_API })).toMatchObject({
    status: 0,
    stderr: `${API_WARNING}\n`,
  });
  expect((await site.attempt('doctor')).stderr).toContain(WARNING);
  expect((await site.attempt('serve', { env: { KEYTURN_DATABASE_SCHEMA: 'auth' } })).stderr).toContain(WARNING);
});
