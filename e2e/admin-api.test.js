import Ajv from 'ajv/dist/2020.js';
import { exportJWK, generateKeyPair } from 'jose';
import { beforeAll, expect, test } from 'vitest';
import { SECRETS } from './support/declared.js';
import { atOnce, outcome, send, tally } from './support/http.js';
import { startWithClock } from './support/in-process.js';
import { PASSWORD, Site } from './support/site.js';
import { suiteScope } from './support/suites.js';

const scope = suiteScope();
const directory = {
  name: 'directory',
  signIn: async () => ({ outcome: 'accepted', identity: { stableId: 'one', authorities: ['FROM_SOURCE'] } }),
};
let site;
let operations;

const get = async (path) => (await site.admin('GET', path)).body;
const raw = (method, path, options) =>
  send(`${site.url}/admin${path}`, { method, bearer: site.adminTokens.access_token, ...options });

beforeAll(async () => {
  site = await Site.create(scope);
  await startWithClock(site, { sources: [directory] });
  await site.tokens('outsider', 'any password');
  await site.admin('GET', '/keys');
  operations = Object.entries((await send(`${site.url}/openapi.json`)).body.paths)
    .filter(([path]) => path.startsWith('/admin/'))
    .flatMap(([pattern, methods]) =>
      Object.entries(methods).map(([method, operation]) => {
        const name = pattern.includes('/roles/') ? 'STANDARD_USER' : 'john.doe';
        const path = pattern
          .slice('/admin'.length)
          .replace('{name}', name)
          .replace(/\{\w+\}/g, 'demo-login');
        return { ...operation, method: method.toUpperCase(), path };
      }),
    );
});

test('every route refuses an unknown query parameter and an unknown field, by name', async () => {
  expect(operations.length).toBeGreaterThan(30);
  const before = (await get('/audit?order=asc&event=none')).cursor;
  for (const { method, path } of operations) {
    expect((await site.admin(method, `${path}?dryrun=1`)).body, `${method} ${path}`).toEqual({
      error: 'invalid_request',
      error_description: expect.stringContaining('dryrun'),
    });
    const body = '{"mistyped":1}';
    const headers = { 'content-type': 'application/json', 'content-length': body.length };
    expect((await raw(method, path, { body, headers })).text, `${method} ${path}`).toContain('mistyped');
  }
  const { items } = await get(`/audit?order=asc&after=${before}`);
  expect(items.filter(({ event }) => !/^(sign-in|session.started)/.test(event))).toEqual([]);
});

test('every route declares its answer, and what is read fits it with nothing left over', async () => {
  const ajv = new Ajv({ validateFormats: false });
  for (const { method, path, responses } of operations) {
    const schema = (responses[200] ?? responses[201])?.content?.['application/json'].schema;
    expect(Boolean(schema) || 204 in responses, `${method} ${path}`).toBe(true);
    if (method === 'GET') expect(ajv.validate(schema, await get(path)) || ajv.errors, path).toBe(true);
  }
});

test('a client as GET gives it can be sent back, to change nothing or to make a copy', async () => {
  const jwks = { keys: [await exportJWK((await generateKeyPair('Ed25519')).publicKey)] };
  await site.addClient({ id: 'keyed', secret: undefined, jwks });
  await site.addClient({ id: 'rotating' });
  await site.admin('POST', '/clients/rotating/secret', { keepOld: '1h' });
  for (const client of (await get('/clients')).items) {
    expect((await site.admin('PATCH', `/clients/${client.id}`, client)).body).toEqual(client);
    const copy = { ...client, id: `${client.id}-copy` };
    expect((await site.admin('POST', '/clients', copy)).body).toMatchObject({
      ...copy,
      secretRotatedAt: null,
      oldSecrets: [],
    });
  }
  expect((await get('/audit?event=client.updated')).items).toEqual([]);
  for (const edit of [{ id: 'other' }, { public: true }, { pinned: true }, { oldSecrets: [] }])
    expect((await site.admin('PATCH', '/clients/rotating', edit)).text).toContain(
      `${Object.keys(edit)} cannot be set here`,
    );
});

test('a user or role as GET gives it can be sent back, and what a source gives is not granted by that', async () => {
  await site.admin('PUT', '/users/outsider/authorities/OWN');
  for (const { roles, ...user } of (await get('/users')).items)
    expect((await site.admin('PATCH', `/users/${user.username}`, { ...user, roles })).body).toEqual(user);
  for (const role of (await get('/roles')).items) {
    expect((await site.admin('PUT', `/roles/${role.name}`, role)).body).toEqual(role);
    expect((await site.admin('PUT', `/roles/${role.name}`, {})).body).toEqual(role);
  }
  const outsider = await get('/users/outsider');
  const edit = async (fields) => (await site.admin('PATCH', '/users/outsider', { ...outsider, ...fields })).body;
  expect((await edit({ authorities: ['OWN'] })).error_description).toContain(
    'FROM_SOURCE comes from the user’s source',
  );
  expect((await edit({ secondFactor: true })).error_description).toContain('secondFactor cannot be set here');
  expect((await edit({ authorities: ['FROM_SOURCE', 'NEW'] })).granted).toEqual(['NEW']);

  const john = await get('/users/john.doe');
  expect(
    (await site.admin('PATCH', '/users/john.doe', { ...john, email: 'moved@example.org' })).body.emailVerified,
  ).toBe(false);
  const copy = await site.admin('POST', '/users', { ...john, username: 'copy', password: PASSWORD });
  expect(copy.body).toMatchObject({ granted: john.granted, lastName: 'Doe', emailVerified: false });
  expect(copy.body.id).not.toBe(john.id);
});

test('a secret that is given is the one that is set, and is not sent back', async () => {
  const [id] = await site.addClient();
  expect((await site.admin('POST', `/clients/${id}/secret`, { secret: SECRETS[0] })).text).not.toContain(SECRETS[0]);
  expect(outcome(await site.clientToken([id, SECRETS[0]]))).toBe('200');
  expect(outcome(await raw('POST', `/clients/${id}/secret`, { form: { secret: SECRETS[1] } }))).toBe(
    '415 invalid_request',
  );
});

test.each([
  ['clients', () => site.addClient(), 'name'],
  ['users', () => site.addUser(), 'firstName'],
])('of edits to %s that name one version, one goes through', async (kind, add, field) => {
  const path = `/${kind}/${(await add())[0]}`;
  const headers = { 'if-match': `W/${(await site.admin('GET', path)).headers.etag}` };
  const edits = await atOnce(5, (index) => raw('PATCH', path, { headers, json: { [field]: `Edit ${index}` } }));
  expect(tally(edits)).toEqual({ 200: 1, '412 precondition_failed': 4 });
  expect(outcome(await raw('DELETE', path, { headers }))).toBe('412 precondition_failed');
  expect(
    outcome(
      await raw('DELETE', path, { headers: { 'if-match': edits.find(({ status }) => status === 200).headers.etag } }),
    ),
  ).toBe('204');
});

test.each([{}, { keepOld: '1h' }])(
  'after a rotation with %j, a version from before it changes no secret',
  async (json) => {
    const path = `/clients/${(await site.addClient())[0]}`;
    const headers = { 'if-match': (await site.admin('GET', path)).headers.etag };
    await site.admin('POST', `${path}/secret`, json);
    expect(outcome(await raw('DELETE', `${path}/old-secrets`, { headers }))).toBe('412 precondition_failed');
    expect(outcome(await raw('POST', `${path}/secret`, { headers }))).toBe('412 precondition_failed');
  },
);

test('a client that gets tokens cannot be left with no audience', async () => {
  const [id] = await site.addClient();
  expect((await site.admin('PATCH', `/clients/${id}`, { audiences: [] })).text).toContain('needs an audience');
});

test('a URL that has lost an authority named .. does not remove the user, and nobody is given such a name', async () => {
  const [name] = await site.addUser({ authorities: ['..'] });
  const headers = { authorization: `Bearer ${site.adminTokens.access_token}` };
  expect(
    (await fetch(`${site.url}/admin/users/${name}/authorities/%2E%2E`, { method: 'DELETE', headers })).status,
  ).toBe(400);
  expect((await site.admin('PATCH', `/users/${name}`, { granted: [] })).body.authorities).toEqual([]);
  expect((await site.admin('PATCH', `/users/${name}`, { username: '.' })).text).toContain('cannot be . or ..');
  expect((await site.admin('POST', '/clients', { id: '..' })).text).toContain('cannot be . or ..');
  const json = { username: '..', email: 'dots@example.org', password: PASSWORD };
  expect(outcome(await send(`${site.url}/api/user`, { json }))).toBe('400 invalid_request');
});

test('users are found by their full name, in either order and any letter case', async () => {
  const [name] = await site.addUser({ firstName: 'Émile', lastName: 'Östberg' });
  for (const search of ['émile östberg', 'ÖSTBERG, Émile'])
    expect((await get(`/users?${new URLSearchParams({ search })}`)).items.map(({ username }) => username)).toEqual([
      name,
    ]);
});

test('what would lock every administrator out needs force, even from two of them at once', async () => {
  for (const [method, path, json] of [
    ['DELETE', '/clients/keyturn-console'],
    ['PATCH', '/clients/keyturn-console', { enabled: false }],
    ['PATCH', '/clients/keyturn-console', { scopes: ['keyturn:read'] }],
    ['PATCH', '/users/super.admin', { enabled: false }],
    ['PATCH', '/users/super.admin', { admin: false }],
    ['DELETE', '/users/super.admin'],
  ])
    expect(outcome(await site.admin(method, path, json)), `${method} ${path}`).toBe('409 lockout');
  expect(outcome(await site.admin('DELETE', '/clients/keyturn-console?force=true'))).toBe('204');

  const [second] = await site.addUser({ admin: true });
  const auth = await site.addClient({ scopes: ['keyturn:write'], audiences: ['keyturn-admin'] });
  const bearer = (await site.clientToken(auth)).body.access_token;
  const demotions = await Promise.all(
    [second, 'super.admin'].map((name) => raw('PATCH', `/users/${name}`, { bearer, json: { admin: false } })),
  );
  expect(tally(demotions)).toEqual({ 200: 1, '409 lockout': 1 });
  const last = demotions[0].status === 200 ? 'super.admin' : second;
  expect((await site.attempt(['users', 'disable', last])).stderr).toContain('no administrator is left');
});
