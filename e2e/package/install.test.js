import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { outcome, send } from '../support/http.js';
import { isListening, ROOT, run } from '../support/processes.js';
import { Site } from '../support/site.js';
import { testScope } from '../support/suites.js';

const manifest = (directory) => JSON.parse(readFileSync(join(ROOT, directory, 'package.json')));

async function pack(site, ...args) {
  await run('npm', ['pack', '--pack-destination', site.directory, ...args], { cwd: ROOT });
  return `./${readdirSync(site.directory).find((name) => name.endsWith('.tgz'))}`;
}

async function install(site, ...packages) {
  site.write('package.json', '{ "type": "module" }');
  await run('npm', ['install', ...packages], { cwd: site.directory });
}

function typeCheck(site, code) {
  writeFileSync(join(site.directory, 'use.ts'), code);
  return run(
    process.execPath,
    [join(ROOT, 'node_modules/typescript/bin/tsc'), '--strict', '--noEmit', '--module', 'nodenext', 'use.ts'],
    { cwd: site.directory },
  );
}

test('the package declares every dependency of the workspaces that it bundles', () => {
  const needed = ['guard', 'service', 'auth-server', 'resource-server'].flatMap((name) =>
    Object.entries(manifest(`packages/${name}`).dependencies),
  );
  expect(manifest('.').dependencies).toEqual(
    Object.fromEntries(needed.filter(([name]) => !name.startsWith('@keyturn/'))),
  );
});

test.each([
  ['the packed file', (site) => pack(site)],
  ['a git URL', () => `git+file://${ROOT}`],
])('installed from %s in an empty directory, both commands do the main job', async (_name, source) => {
  const site = await Site.create(testScope());
  await install(site, await source(site));
  const options = { cwd: site.directory, env: site.env };
  for (const [command, port] of [
    ['keyturn', site.env.KEYTURN_PORT],
    ['keyturn-api', site.env.KEYTURN_API_PORT],
  ]) {
    const npx = site.scope.launch('npx', ['--no', command, 'serve', '--demo'], { ...options, detached: true });
    site.scope.defer(() => process.kill(-npx.pid, 'SIGKILL'));
    await npx.ready(() => isListening(port));
  }
  const before = await site.tokens('admin.admin');
  await run('npx', ['--no', 'keyturn', 'keys', 'rotate'], options);
  const { body: after } = await site.refresh(before);
  const pages = [`${site.url}/console/main.js`, `${site.apiUrl}/api-docs/swagger-ui.css`].map((url) => send(url));
  const answers = [
    await site.api('/hello', before),
    await site.api('/springjwt/users', after),
    ...(await Promise.all(pages)),
  ];
  expect(answers.map(outcome)).toEqual(['200', '200', '200', '200']);
  await typeCheck(
    site,
    "import { startServer } from 'keyturn';\nawait startServer({ claims: ({ user }) => ({ mail: user?.email }) });",
  );
  expect(
    await run(
      process.execPath,
      ['-e', "import('keyturn').then((exported) => console.log(Object.keys(exported).join()))"],
      options,
    ),
  ).toBe('startServer\n');
});

test('the guard packs alone, with types, and brings no server', async () => {
  const site = await Site.create(testScope());
  await install(site, await pack(site, '--workspace', '@keyturn/guard'));
  expect(readdirSync(join(site.directory, 'node_modules')).filter((name) => !name.startsWith('.'))).toEqual([
    '@keyturn',
    'jose',
    'lru-cache',
  ]);
  const code = `import { allOf, scope, when } from '@keyturn/guard';
    import { createTestIssuer } from '@keyturn/guard/testing';
    const { guard, headers } = await createTestIssuer();
    console.log((await guard.check({ headers: await headers({ scopes: ['a'] }) }, allOf(scope('a'), when(() => true))))?.username);`;
  await typeCheck(site, `${code}\n// @ts-expect-error\nscope(7);`);
  expect(await run(process.execPath, [site.write('use.js', code)])).toBe('test-user\n');
});
