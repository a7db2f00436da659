import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { basic, outcome, send } from './support/http.js';
import { startLogoutReceiver } from './support/logout-receiver.js';
import { ROOT } from './support/processes.js';
import { DEMO_CLIENT, PASSWORD, Site } from './support/site.js';
import { describeOnEachDatabase, suiteScope } from './support/suites.js';

describe('observing', () => {
  const scope = suiteScope();
  const bearer = 'the metrics token of a test';
  let site;

  beforeAll(async () => {
    site = await Site.running(scope, {
      env: { KEYTURN_METRICS_TOKEN: bearer, KEYTURN_API_METRICS_TOKEN: bearer, KEYTURN_REFRESH_GRACE: '0s' },
    });
  });

  test('metrics need credentials, have bounded labels, and have every name that the alerts use', async () => {
    await site.signIn();
    await site.oauth('token', { grant_type: 'made-up' }, { auth: ['made-up', 'x'] });
    for (const path of ['/made-up', '/countrycodes/made-up']) await site.api(path);
    const receiver = await startLogoutReceiver(site);
    const auth = await site.addClient({ backchannelLogoutUri: receiver.uriOf('app') });
    await site.oauth('revoke', { token: (await site.tokens('john.doe', 'jwtpass', { auth })).refresh_token }, { auth });
    await expect
      .poll(async () => (await send(`${site.url}/metrics`, { bearer })).text)
      .toMatch(/logout_deliveries_total.*"delivered"/);
    let text = '';
    for (const url of [site.url, site.apiUrl]) {
      expect([
        (await send(`${url}/metrics`)).status,
        (await send(`${url}/metrics`, { bearer: 'wrong' })).status,
        (await send(`${url}/ready`)).status,
      ]).toEqual([401, 401, 200]);
      text += (await send(`${url}/metrics`, { bearer })).text;
    }
    expect(text).not.toContain('made-up');
    const used = readFileSync(join(ROOT, 'deploy/alerts.yml'), 'utf8').match(/keyturn_\w+/g);
    const lines = [
      'keyturn_password_grants_total{client="testjwtclientid"} 1',
      'keyturn_denials_total{route="/countrycodes/:id",status="401"} 1',
    ];
    for (const wanted of [...used, ...lines]) expect(text).toContain(`\n${wanted}`);
  });

  test('a request id is in the answer and in the log', async () => {
    const given = await send(`${site.url}/nowhere`, { headers: { 'x-request-id': 'trace-1' } });
    const made = await site.api('/hello', undefined, { headers: { 'x-request-id': '"}{' } });
    expect([given.headers['x-request-id'], made.headers['x-request-id']]).toEqual([
      'trace-1',
      expect.stringMatching(/^[\w-]{36}$/),
    ]);
    await expect.poll(() => site.auth.stdout).toContain('"requestId":"trace-1"');
  });

  test('the audit log has sign-ins, throttling, reuse and every change, with who made it', async () => {
    const user = await site.addUser({ username: 'audited' });
    const tokens = await site.tokens(...user);
    for (const _ of ['use', 'reuse']) await site.refresh(tokens);
    for (let count = 0; count < 11; count++) await site.signIn('audited', 'wrong');
    await site.signIn(PASSWORD, 'typed into the wrong field');
    await site.cli('users disable audited', { env: { SUDO_USER: 'operator' } });
    await site.addClient();
    await site.admin('POST', '/keys/rotate', {});
    const entries = await site.cli('audit --limit 1000');
    expect(entries.map(({ event, actor, subject }) => [event, actor, subject === 'audited'].join(' '))).toEqual(
      expect.arrayContaining([
        'user.added user:super.admin true',
        ...['succeeded', 'failed', 'throttled'].map((name) => `sign-in.${name} client:testjwtclientid true`),
        'session.refresh-reused client:testjwtclientid true',
        'user.disabled cli:operator true',
        'client.added user:super.admin false',
        'key.activated user:super.admin false',
      ]),
    );
    expect(JSON.stringify(entries)).not.toMatch(new RegExp(`${PASSWORD}|argon2|eyJ`));
  });

  test('a client that never finishes its headers is cut off', async () => {
    const socket = connect(site.env.KEYTURN_PORT, '127.0.0.1');
    socket.write('POST /oauth/token HTTP/1.1\r\nHost: x\r\n');
    expect(String(await once(socket, 'data'))).toMatch(/^HTTP\/1.1 408/);
    socket.destroy();
  });
});

describeOnEachDatabase('limits', (database) => {
  const scope = suiteScope();
  let site;

  beforeAll(async () => {
    const env = Object.fromEntries(
      ['THROTTLE_FAILURES', 'THROTTLE_ACCOUNT_FAILURES', 'REGISTRATIONS_PER_HOUR'].map((name) => [
        `KEYTURN_${name}`,
        '10000',
      ]),
    );
    site = await Site.running(scope, { ...database, env });
  });

  test('what is too large gets a refusal that names the limit', async () => {
    const many = (count, length) => Array.from({ length: count }, (_, index) => `${index}`.padEnd(length, 'x'));
    const answers = [
      await site.signIn('a'.repeat(70_000)),
      await site.signIn('a'.repeat(256)),
      await site.signIn('john.doe', 'a'.repeat(1025)),
      await site.api('/hello', { access_token: 'a.'.repeat(4100) }),
      await site.admin('POST', '/users', { username: 'many', password: PASSWORD, authorities: many(101, 3) }),
      await site.signIn(...(await site.addUser({ authorities: many(100, 100) }))),
    ];
    expect(answers.map(({ status, body }) => `${status} ${/\d+/.exec(body.error_description)}`)).toEqual([
      '413 65536',
      '400 255',
      '400 1024',
      '401 8192',
      '400 100',
      '400 8192',
    ]);
    expect((await site.api('/hello', { access_token: 'a'.repeat(17_000) })).status).toBe(431);
  });

  test('NUL, broken UTF-8 and repeated parameters are 400', async () => {
    for (const tail of [
      'username=a%00b',
      'username=%ff',
      'username=\xff',
      'username=%ed%a0%80',
      'username=a&username=b',
      'username=a&grant_type=password',
    ]) {
      const body = Buffer.from(`grant_type=password&password=x&${tail}`, 'latin1');
      expect(outcome(await site.oauth('token', undefined, { body }))).toBe('400 invalid_request');
    }
    for (const username of ['a\0b', '\ud800', 7, null])
      expect(outcome(await send(`${site.url}/login`, { json: { username, password: 'x' } }))).toBe(
        '400 invalid_request',
      );
  });

  test('no odd value in any parameter of any route gives a 5xx', async () => {
    await site.admin('GET', '/users');
    const [admin, user] = [site.adminTokens.access_token, (await site.tokens()).access_token];
    const jwt = (header) => `${Buffer.from(JSON.stringify(header)).toString('base64url')}.e30.AA`;
    const odd = [
      '',
      '\0',
      'a\0',
      "'",
      '?',
      '%',
      '\\',
      '__proto__',
      'constructor',
      '-1',
      '1e99',
      '9'.repeat(30),
      '😀',
      'x'.repeat(3000),
      jwt({ kid: '\0' }),
      jwt({ kid: {} }),
      jwt([]),
    ];
    const oauth = (grant_type, name) => (value) =>
      site.oauth('token', { grant_type, username: 'x', password: 'x', [name]: value });
    const at = (method, template, bearer) => (value) =>
      send(site.url + template.replaceAll('$', encodeURIComponent(value)), { method, bearer });
    const requests = [
      ...['grant_type', 'username', 'password', 'scope', 'otp', 'client_id'].map((name) => oauth('password', name)),
      oauth('refresh_token', 'refresh_token'),
      oauth('authorization_code', 'code'),
      ...['revoke', 'introspect', 'check_token'].map((endpoint) => (token) => site.oauth(endpoint, { token })),
      (value) => site.oauth('token', {}, { headers: { authorization: basic(value, DEMO_CLIENT[1]) } }),
      (value) => send(`${site.url}/api/token`, { auth: [value, value] }),
      (value) => send(`${site.url}/api/user`, { json: { username: value, email: 'a@example.org', password: value } }),
      (value) => send(`${site.url}/account`, { form: { csrf: value, ticket: value } }),
      (value) => send(`${site.url}/account/reset`, { json: { token: value, newPassword: value } }),
      (value) => send(`${site.url}/account/verify`, { json: { token: value } }),
      ...['set-password?token=$', 'set-password/done?app=$', '?step=$&done=$'].map((path) =>
        at('GET', `/account/${path}`),
      ),
      at('DELETE', '/account/apps/$', user),
      (value) => site.admin('PUT', '/roles/x', { description: value }),
      (value) => site.admin('POST', '/clients', { id: value, public: true, accessTtl: value }),
      ...[
        'revocations?cursor=$',
        'revocations?wait=$',
        'authorize?client_id=$',
        'authorize/$',
        'sign-in/$',
        'logout?id_token_hint=$',
        'logout?client_id=$',
      ].map((path) => at('GET', `/oauth/${path}`)),
      ...['users', 'clients', 'roles', 'sessions', 'audit'].map((name) =>
        at('GET', `/admin/${name}?search=$&after=$&event=$`, admin),
      ),
      ...['users', 'clients', 'roles', 'sessions', 'keys'].map((name) => at('DELETE', `/admin/${name}/$`, admin)),
      at('DELETE', '/account/sessions/$', user),
    ];
    for (const value of odd) {
      const answers = await Promise.all(requests.map((request) => request(value)));
      expect(
        answers.flatMap(({ status, text }, index) =>
          status >= 500 ? [`${index} ${JSON.stringify(value)} ${text}`] : [],
        ),
      ).toEqual([]);
    }
  });
});
