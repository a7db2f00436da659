import { decodeJwt, decodeProtectedHeader, generateKeyPair, SignJWT } from 'jose';
import { beforeAll, describe, expect, test } from 'vitest';
import { atOnce, outcome, send, tally } from './support/http.js';
import { KEYTURN_API, Site } from './support/site.js';
import { describeOnPostgres, suiteScope, testScope } from './support/suites.js';

const scope = suiteScope();
const callers = {};
let site;

beforeAll(async () => {
  site = await Site.running(scope);
  for (const name of ['john', 'admin', 'super'])
    callers[name] = await site.tokens(name === 'john' ? 'john.doe' : `${name}.admin`);
  callers.client = (await site.clientToken()).body;
  callers.reader = await site.tokens('super.admin', 'jwtpass', { form: { scope: 'read' } });
  callers.writer = await site.tokens('super.admin', 'jwtpass', { form: { scope: 'write' } });
});

const COUNTRY = { name: 'France', code: '33', isoCode: 'FR' };
const [DENIED, SCOPE] = ['403 access_denied', '403 insufficient_scope'];
const GONE = '404 not_found';
// Columns: john.doe, admin.admin, super.admin, the client itself, super.admin with read only, and with write only.
const MATRIX = [
  ['GET', '/hello', [200, 200, 200, 200, 200, SCOPE]],
  ['GET', '/info', [200, 200, 200, 200, 200, SCOPE]],
  ['GET', '/springjwt/cities', [200, 200, 200, DENIED, 200, SCOPE]],
  ['GET', '/springjwt/users', [DENIED, 200, 200, DENIED, 200, SCOPE]],
  ['GET', '/countrycodes', [200, 200, 200, DENIED, 200, SCOPE]],
  ['GET', '/countrycodes/1', [200, 200, 200, DENIED, 200, SCOPE]],
  ['POST', '/countrycodes', [DENIED, 201, 201, DENIED, SCOPE, 201], COUNTRY],
  ['DELETE', '/countrycodes/999', [DENIED, DENIED, GONE, DENIED, SCOPE, GONE]],
  ['GET', '/api/v1/stuff', [200, 200, 200, DENIED, 200, SCOPE]],
  ['POST', '/api/v1/stuff', [201, 201, 201, DENIED, SCOPE, 201], { description: 'x' }],
  ['DELETE', '/api/v1/stuff/999', [GONE, GONE, GONE, DENIED, SCOPE, GONE]],
];

test.each(MATRIX)('%s %s answers each caller as the rules say', async (method, path, expected, json) => {
  const ask = (using) =>
    Promise.all([undefined, ...Object.values(callers)].map((tokens) => site.api(path, tokens, using)));
  const wanted = ['401 unauthorized', ...expected.map(String)];
  expect((await ask({ method, json })).map(outcome)).toEqual(wanted);
  if (method === 'GET')
    expect((await ask({ method: 'HEAD' })).map(outcome)).toEqual(wanted.map((text) => text.slice(0, 3)));
  const shape = path.replace(/\d+$/, '');
  const declared = MATRIX.filter((row) => row[1].replace(/\d+$/, '') === shape).map((row) => row[0]);
  for (const other of ['GET', 'POST', 'PUT', 'PATCH', 'DELETE'].filter((name) => !declared.includes(name))) {
    expect(tally(await ask({ method: other }))).toEqual({ '405 method_not_allowed': 7 });
  }
});

test('the routes give the documented data', async () => {
  const get = async (path, name = 'john') => (await site.api(path, callers[name])).body;
  expect(await get('/hello')).toBe('Hello World');
  expect(await get('/info')).toEqual({
    username: 'john.doe',
    clientId: 'testjwtclientid',
    scopes: ['read', 'write'],
    authorities: ['STANDARD_USER'],
    attributes: {},
  });
  expect((await get('/springjwt/cities')).map(({ name }) => name).join()).toBe(
    'Bamako,Nonkon,Houston,Toronto,New York,Mopti,Koulikoro,Moscow',
  );
  expect(await get('/springjwt/users', 'admin')).toContainEqual({
    id: decodeJwt(callers.john.access_token).sub,
    username: 'john.doe',
    firstName: 'John',
    lastName: 'Doe',
    roles: [{ id: 1, roleName: 'STANDARD_USER', description: expect.any(String) }],
  });
});

async function exerciseData(own) {
  const [john, root] = [await own.tokens(), await own.tokens('super.admin')];
  const add = (json) => own.api('/countrycodes', root, { json });
  expect((await add({ ...COUNTRY, id: '500' })).body).toEqual({ ...COUNTRY, id: 500 });
  expect(
    [await add({ ...COUNTRY, id: 500 }), await add({ ...COUNTRY, id: 'x' }), await add({ name: 'x' })].map(outcome),
  ).toEqual(['409 conflict', '400 invalid_request', '400 invalid_request']);
  expect(tally(await atOnce(10, () => add(COUNTRY)))).toEqual({ 201: 10 });
  expect(outcome(await own.api('/countrycodes/500', root, { method: 'DELETE' }))).toBe('204');
  expect(outcome(await own.api('/countrycodes/500', root))).toBe(GONE);

  const { body: item } = await own.api('/api/v1/stuff', john, { json: { description: "'; drop table stuff; --" } });
  expect((await own.api('/api/v1/stuff', root)).body).not.toContainEqual(item);
  expect(outcome(await own.api(`/api/v1/stuff/${item.id}`, root, { method: 'DELETE' }))).toBe(GONE);
  expect((await own.api('/api/v1/stuff', john)).body).toContainEqual(item);
  expect(outcome(await own.api(`/api/v1/stuff/${item.id}`, john, { method: 'DELETE' }))).toBe('204');
  expect(outcome(await own.api('/api/v1/stuff/999999999999', john, { method: 'DELETE' }))).toBe(GONE);
  expect(outcome(await own.api('/api/v1/stuff', john, { json: { description: 'a\0b' } }))).toBe('400 invalid_request');
}

test('country codes are added and removed, and items are their owner’s alone', () => exerciseData(site));

describeOnPostgres('the sample API on PostgreSQL', (database) => {
  test('it keeps the same data in the same way', async () => {
    await exerciseData(
      await Site.running(testScope(), { env: { KEYTURN_API_DATABASE_URL: await database.postgres.newDatabase() } }),
    );
  });
});

describe('errors', () => {
  test('every error has the one shape, and refusals carry a challenge with a realm', async () => {
    const missing = await site.api('/hello?x=1');
    expect(missing.body).toEqual({
      error: 'unauthorized',
      error_description: 'Full authentication is required to access this resource',
      status: 401,
      timestamp: expect.stringMatching(/^\d{4}-.*Z$/),
      path: '/hello',
    });
    expect(missing.headers['www-authenticate']).toMatch(/^Bearer realm="testjwtresourceid"/);
    expect((await site.api('/hello', callers.writer)).headers['www-authenticate']).toContain(
      'error="insufficient_scope"',
    );
    const broken = { body: '{', headers: { 'content-type': 'application/json' } };
    for (const answer of [
      await site.api('/nowhere'),
      await site.api('/countrycodes', callers.super, broken),
      await site.api('/countrycodes/%zz', callers.john),
    ]) {
      expect([Object.keys(answer.body), answer.status < 500]).toEqual([Object.keys(missing.body), true]);
    }
  });

  test('malformed, forged, expired, foreign and refresh tokens are invalid_token', async () => {
    const { access_token, refresh_token } = callers.john;
    const { privateKey } = await generateKeyPair('RS256');
    const forged = await new SignJWT(decodeJwt(access_token))
      .setProtectedHeader(decodeProtectedHeader(access_token))
      .sign(privateKey);
    const elsewhere = (await site.clientToken(await site.addClient({ audiences: ['another-api'] }))).body.access_token;
    const peer = await site.startPeer({ env: { KEYTURN_ISSUER: 'https://other.example.org' } });
    const foreign = (await site.clientToken(undefined, { url: peer.url })).body.access_token;
    for (const bearer of ['nonsense', access_token.slice(0, -10), forged, elsewhere, foreign, refresh_token]) {
      const answer = await site.api('/hello', undefined, { bearer });
      expect([outcome(answer), answer.headers['www-authenticate']]).toEqual([
        '401 invalid_token',
        expect.stringContaining('error="invalid_token"'),
      ]);
    }
    const brief = (await site.clientToken(await site.addClient({ accessTtl: '1s' }))).body;
    await expect
      .poll(async () => (await site.api('/hello', brief)).body.error_description)
      .toBe('The token has expired');
  });
});

test('routes and openapi.json show the rules that are enforced', async () => {
  const routes = await site.cli('routes', { bin: KEYTURN_API });
  const rule = "(hasScope('write') and hasAuthority('SUPER_ADMIN'))";
  expect(routes).toContainEqual({ method: 'DELETE', path: '/countrycodes/:id', rule });
  const { paths } = (await site.api('/openapi.json')).body;
  expect(paths['/countrycodes/{id}'].delete['x-rule']).toBe(rule);
  expect(paths['/countrycodes'].post.requestBody.content['application/json'].schema.required).toEqual([
    'name',
    'code',
    'isoCode',
  ]);
  expect(routes.filter((route) => route.rule.includes('hasScope'))).toHaveLength(MATRIX.length);
});

test('CORS: a preflight needs no token, a 401 carries the headers, and other origins get none', async () => {
  const origin = 'https://app.example.org';
  const own = await Site.running(testScope(), {
    env: { KEYTURN_CORS_ORIGINS: origin, KEYTURN_API_CORS_ORIGINS: origin },
  });
  for (const [url, method] of [
    [`${own.apiUrl}/hello`, 'GET'],
    [`${own.url}/oauth/token`, 'POST'],
  ]) {
    const preflight = await send(url, {
      method: 'OPTIONS',
      headers: { origin, 'access-control-request-method': method, 'access-control-request-headers': 'authorization' },
    });
    expect(preflight).toMatchObject({
      status: 204,
      headers: { 'access-control-allow-origin': origin, 'access-control-allow-headers': 'authorization' },
    });
    expect(await send(url, { method, headers: { origin } })).toMatchObject({
      status: 401,
      headers: { 'access-control-allow-origin': origin },
    });
    expect((await send(url, { method, headers: { origin: 'https://evil.example' } })).headers).not.toHaveProperty(
      'access-control-allow-origin',
    );
  }
  expect(
    (await own.signIn('john.doe', 'jwtpass', { headers: { origin: 'https://evil.example' } })).headers,
  ).not.toHaveProperty('access-control-allow-origin');
  expect((await own.api('/hello', await own.tokens())).headers).toMatchObject({
    'cache-control': 'no-store',
    'x-content-type-options': 'nosniff',
    'x-frame-options': 'DENY',
  });
});
