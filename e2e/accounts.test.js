import { decodeJwt } from 'jose';
import { beforeAll, describe, expect, test } from 'vitest';
import { outcome, send } from './support/http.js';
import { PASSWORD, Site } from './support/site.js';
import { suiteScope } from './support/suites.js';

const scope = suiteScope();
let site;

beforeAll(async () => {
  site = await Site.running(scope, { env: { KEYTURN_REGISTRATIONS_PER_HOUR: '4' } });
});

describe('simple logins', () => {
  test('each refuses in the documented words', async () => {
    const [disabled] = await site.addUser({ enabled: false });
    for (const [username, password, reason] of [
      ['john.doe', 'wrong', 'INVALID_CREDENTIALS'],
      [disabled, PASSWORD, 'USER_DISABLED'],
    ]) {
      const answers = [
        await send(`${site.url}/authenticate`, { json: { username, password } }),
        await send(`${site.url}/login`, { json: { username, password } }),
        await send(`${site.url}/api/token`, { auth: [username, password] }),
        await send(`${site.url}/api/v1/authenticate`, {
          method: 'POST',
          headers: { 'x-auth-username': username, 'x-auth-password': password },
        }),
      ];
      expect(answers.map(({ status, body }) => [status, body.error_description])).toEqual(Array(4).fill([401, reason]));
    }
  });

  test('an opaque token lasts four hours', async () => {
    const { token } = (
      await send(`${site.url}/api/v1/authenticate`, {
        method: 'POST',
        headers: { 'x-auth-username': 'john.doe', 'x-auth-password': 'jwtpass' },
      })
    ).body;
    const { exp, iat } = (await site.oauth('introspect', { token }, { auth: ['demo-opaque', 'demo-opaque-secret'] }))
      .body;
    expect(exp - iat).toBe(4 * 3600);
  });

  test('registration cannot choose its authorities, take a name or a poor password, and is rate-limited', async () => {
    const register = (fields) =>
      send(`${site.url}/api/user`, {
        json: { username: 'new', email: 'new@example.org', password: PASSWORD, ...fields },
      });
    expect(await register({ authorities: ['SUPER_ADMIN'], admin: true })).toMatchObject({
      status: 201,
      body: { authorities: ['STANDARD_USER'] },
    });
    expect((await site.admin('GET', '/users/new')).body.admin).toBe(false);
    const answers = [
      await register({ username: 'NEW' }),
      await register({ username: 'b', password: 'password1' }),
      await register({ username: 'c' }),
      await register({ username: 'd' }),
    ];
    expect(answers.map(({ status }) => status)).toEqual([409, 400, 201, 429]);
  });
});

describe('a signed-in user', () => {
  const account = (path, { access_token }, options) =>
    send(`${site.url}/account${path}`, { bearer: access_token, ...options });

  test('lists and ends their own sessions, and nobody else’s', async () => {
    const user = await site.addUser();
    const [here, there, other] = [await site.tokens(...user), await site.tokens(...user), await site.tokens()];
    const end = (tokens) => account(`/sessions/${decodeJwt(tokens.access_token).sid}`, here, { method: 'DELETE' });
    expect((await account('/sessions', here)).body.items.map(({ current }) => current).sort()).toEqual([false, true]);
    expect(
      [await end(other), await end(there), await site.refresh(there), await account('/sessions', there)].map(
        ({ status }) => status,
      ),
    ).toEqual([404, 204, 400, 401]);
    await account('/sessions', here, { method: 'DELETE' });
    expect([await site.refresh(here), await site.refresh(other)].map(({ status }) => status)).toEqual([400, 200]);
  });

  test('changes their password by NIST’s rules, which ends their sessions', async () => {
    const user = await site.addUser();
    const tokens = await site.tokens(...user);
    const change = async (newPassword, currentPassword = PASSWORD) =>
      (await account('/password', tokens, { json: { currentPassword, newPassword } })).body.error_description;
    expect([
      await change('a good new one', 'wrong'),
      await change('short'),
      await change('Password123'),
      await change(user[0]),
    ]).toEqual([
      'Bad credentials',
      'The password needs 8 characters or more',
      'The password is too common; choose another',
      'The password cannot be the user name',
    ]);
    expect(await change('пароль é 😀 only lower case')).toBeUndefined();
    expect(
      [await site.refresh(tokens), await site.signIn(user[0], 'пароль é 😀 only lower case'.normalize('NFD'))].map(
        ({ status }) => status,
      ),
    ).toEqual([400, 200]);
  });
});

describe('the admin API', () => {
  test('no route takes an API token, even an administrator’s, and reading tokens cannot write', async () => {
    const { paths } = (await send(`${site.url}/openapi.json`)).body;
    const routes = Object.entries(paths)
      .filter(([path]) => path.startsWith('/admin/'))
      .flatMap(([path, methods]) => Object.keys(methods).map((method) => [method, path.replace(/\{\w+\}/g, 'x')]));
    expect(routes.length).toBeGreaterThan(25);
    const api = await site.tokens('super.admin');
    const reader = await site.tokens('super.admin', 'jwtpass', {
      auth: ['keyturn-admin', ''],
      form: { scope: 'keyturn:read' },
    });
    for (const [method, path] of routes) {
      const ask = (tokens) => send(site.url + path, { method, bearer: tokens?.access_token }).then(outcome);
      expect([await ask(), await ask(api)]).toEqual(['401 unauthorized', '401 invalid_token']);
      expect(await ask(reader)).toMatch(method === 'get' ? /^(200|404)/ : /^403 insufficient_scope/);
    }
  });

  test('only an administrator gets its scopes, and loses them at once', async () => {
    const auth = ['keyturn-admin', ''];
    expect(outcome(await site.signIn('admin.admin', 'jwtpass', { auth }))).toBe('400 invalid_scope');
    const user = await site.addUser({ admin: true });
    const bearer = (await site.tokens(...user, { auth })).access_token;
    await site.admin('PATCH', `/users/${user[0]}`, { admin: false });
    expect(outcome(await send(`${site.url}/admin/users`, { bearer }))).toBe('401 invalid_token');
  });

  test('lists are paged and searchable, and a role that is in use stays', async () => {
    for (const name of ['page/1', 'page/2', 'page/3']) await site.addUser({ username: name, authorities: ['PAGED'] });
    const { body: first } = await site.admin('GET', '/users?search=PAGE&limit=2');
    const { body: second } = await site.admin(
      'GET',
      `/users?search=PAGE&limit=2&after=${encodeURIComponent(first.next)}`,
    );
    expect([first.items.length, second.items.map(({ username }) => username), second.next]).toEqual([
      2,
      ['page/3'],
      null,
    ]);
    expect((await site.admin('GET', '/users/page%2F1')).body.username).toBe('page/1');
    expect((await site.admin('GET', '/clients?search=testjwt')).body.items).toMatchObject([{ id: 'testjwtclientid' }]);
    await site.admin('PUT', '/roles/UNUSED', { description: 'Nobody has it' });
    expect(
      [
        await site.admin('DELETE', '/roles/PAGED'),
        await site.admin('DELETE', '/roles/UNUSED'),
        await site.admin('GET', '/users?limit=0'),
      ].map(({ status }) => status),
    ).toEqual([409, 204, 400]);
  });
});
