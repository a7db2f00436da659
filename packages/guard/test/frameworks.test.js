import { readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { allow, answerRefusals, authenticated, permitAll, protect, role, when } from '@keyturn/guard/koa';
import { createTestIssuer } from '@keyturn/guard/testing';
import Router from '@koa/router';
import Koa from 'koa';
import { describe, expect, test } from 'vitest';
import { outcome, send } from '../../../e2e/support/http.js';
import { ROOT, run } from '../../../e2e/support/processes.js';
import { testScope } from '../../../e2e/support/suites.js';

const { guard, headers } = await createTestIssuer();
const ok = (ctx) => {
  ctx.body = 'ok';
};

function appWith(middleware) {
  const app = Object.assign(new Koa(), { silent: true }).use(answerRefusals).use(middleware);
  protect(app, guard);
  return app;
}

const serve = (middleware) => testScope().listen(createServer(appWith(middleware).callback()));

describe('Koa denies by default', () => {
  test.each([
    ['HEAD|GET /open', () => new Router().get('/closed', allow(authenticated), ok).get('/open', ok)],
    ['ALL /any', () => new Router().all('/any', ok)],
    [
      'POST /v1/shop/orders',
      () => new Router({ prefix: '/v1' }).use('/shop', new Router().post('/orders', ok).routes()),
    ],
    ['PUT /late', () => new Router().put('/late', ok, allow(authenticated))],
  ])('%s has no rule, so the app does not start', (name, make) => {
    expect(() => appWith(make().routes()).listen()).toThrow(`No rule on ${name}.`);
  });

  test('a router that is hidden from the app, or grows later, never serves a route with no rule', async () => {
    const hidden = new Router().get('/open', ok).routes();
    expect((await send(`${await serve((ctx, next) => hidden(ctx, next))}/open`)).status).toBe(500);
    const growing = new Router();
    const url = await serve(growing.routes());
    growing.get('/open', ok);
    expect((await send(`${url}/open`)).status).toBe(500);
  });

  test('a rule holds for HEAD, in nested routers, under any spelling that the router takes, and before param handlers', async () => {
    const loaded = [];
    const inner = new Router()
      .get('/:id', allow(role('ADMIN')), ok)
      .param('id', (id, _ctx, next) => loaded.push(id) && next());
    const url = await serve(new Router().get('/', allow(permitAll), ok).use('/admin', inner.routes()).routes());
    for (const path of ['/admin/1', '/ADMIN/1', '/admin/1/'])
      for (const method of ['GET', 'HEAD']) expect((await send(url + path, { method })).status).toBe(401);
    expect(loaded).toEqual([]);
    expect((await send(`${url}/admin/1`, { headers: await headers({ authorities: ['ROLE_ADMIN'] }) })).body).toBe('ok');
    expect([loaded, (await send(url)).body]).toEqual([['1'], 'ok']);
  });

  test('a predicate sees the route’s parameters', async () => {
    const owner = when(async (principal, ctx) => principal.username === ctx.params.name);
    const url = await serve(new Router().get('/:name', allow('isAuthenticated()', owner), ok).routes());
    const ada = { headers: await headers({ username: 'ada' }) };
    expect([await send(`${url}/ada`, ada), await send(`${url}/bob`, ada)].map(outcome)).toEqual([
      '200',
      '403 access_denied',
    ]);
  });
});

test.each(['express', 'fastify', 'http'])('the %s example allows and refuses', async (name) => {
  const app = (await import(`../examples/${name}.js`)).createApp(guard);
  await app.ready?.();
  const url = await testScope().listen(app.server ?? createServer(app));
  const orders = async (scopes) => send(`${url}/orders`, { headers: scopes && (await headers({ scopes })) });
  expect([await send(`${url}/health`), await orders(), await orders(['other'])].map(outcome)).toEqual([
    '200',
    '401 unauthorized',
    '403 insufficient_scope',
  ]);
  expect([(await orders(['read'])).body, (await orders()).headers['www-authenticate']]).toEqual([
    { owner: 'test-user' },
    'Bearer realm="test"',
  ]);
});

test('the README goes from install to a tested route in 20 lines, and they run', async () => {
  const directory = testScope().directory();
  const files = [
    ...readFileSync(new URL('../README.md', import.meta.url), 'utf8').matchAll(/```js\n\/\/ (\S+)\n(.*?)\n```/gs),
  ];
  for (const [, name, code] of files) writeFileSync(join(directory, name), code);
  symlinkSync(join(ROOT, 'node_modules'), join(directory, 'node_modules'));
  expect(files.flatMap(([, , code]) => code.split('\n')).length).toBeLessThan(20);
  expect(await run(process.execPath, ['--test'], { cwd: directory })).toMatch(/pass 1/);
});
