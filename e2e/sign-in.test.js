import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';
import { decodeJwt } from 'jose';
import { beforeAll, expect, test } from 'vitest';
import { authorize, BROWSER_CLIENT, exchangeCode } from './support/code-flow.js';
import { GROUPS, MANAGER, startDirectory, USERS } from './support/directory.js';
import { atOnce, outcome, send, tally } from './support/http.js';
import { startWithClock } from './support/in-process.js';
import { PASSWORD, Site } from './support/site.js';
import { describeWith, suiteScope, testScope } from './support/suites.js';
import { UserAgent } from './support/user-agent.js';

const ODD = 'Zoë *(a, b+c)';
const ODD_PASSWORD = 'pä ss*(,+:) wörd';
const [BAD, DOWN] = ['400 invalid_grant', '503 temporarily_unavailable'];
const authoritiesIn = ({ access_token }) => decodeJwt(access_token).authorities;

describeWith(['slapd', 'openssl'], 'the sign-in chain', () => {
  const scope = suiteScope();
  const service = { asked: [], users: new Map() };
  let ldap;
  let site;

  async function check(request, response) {
    const { username, password } = await json(request);
    service.asked.push(username);
    const user = service.users.get(username);
    if (user?.answer) return user.answer(response);
    response
      .writeHead(user ? (user.password === password ? 200 : 401) : 404)
      .end(JSON.stringify({ attributes: { team: 'blue' } }));
  }

  beforeAll(async () => {
    ldap = await startDirectory(scope);
    const signIn = [
      {
        type: 'ldap',
        url: ldap.url,
        userDn: `uid={0},${USERS}`,
        groupBase: GROUPS,
        defaultAuthorities: ['ROLE_USER'],
        timeout: '2s',
      },
      {
        type: 'http',
        url: await scope.listen(createServer(check)),
        defaultAuthorities: ['ROLE_DOMAIN_USER'],
        timeout: '1s',
      },
      { type: 'database' },
    ];
    site = await Site.running(scope, { settings: { signIn } });
  });

  const SOURCES = {
    database: (username, password) => site.addUser({ username, password }).then(() => 'STANDARD_USER'),
    ldap: (username, password) => ldap.addUser(username, password).then(() => 'ROLE_USER'),
    http: (username, password) => service.users.set(username, { password }) && 'ROLE_DOMAIN_USER',
  };

  test.each(Object.keys(SOURCES))(
    'a %s user signs in by every route, and calls the API with every kind of credential',
    async (source) => {
      const [username, password] = [`${ODD} ${source}`, ODD_PASSWORD];
      const authority = await SOURCES[source](username, password);
      const bytes = (text) => Buffer.from(text).toString('latin1');
      const headers = { 'x-auth-username': bytes(username), 'x-auth-password': bytes(password) };
      const tokens = [
        (await site.refresh(await site.tokens(username, password))).body.access_token,
        (await send(`${site.url}/authenticate`, { json: { username, password } })).body.token,
        (await send(`${site.url}/login`, { json: { username, password } })).body.token,
        (await send(`${site.url}/api/token`, { auth: [username, password] })).text,
        (await send(`${site.url}/api/v1/authenticate`, { method: 'POST', headers })).body.token,
      ];
      expect(tokens.map((token) => token.split('.').length)).toEqual([3, 3, 3, 3, 1]);
      const credentials = tokens.flatMap((token) => [
        { bearer: token },
        { headers: { 'x-auth-token': token } },
        { headers: { 'x-token': token } },
      ]);
      for (const options of [...credentials, { auth: [username, password] }]) {
        expect((await site.api('/info', undefined, options)).body).toMatchObject({
          username,
          authorities: [authority],
          attributes: source === 'http' ? { team: 'blue' } : {},
        });
      }
      expect((await send(`${site.url}/api/user`, { headers: { 'x-token': tokens[4] } })).body).toEqual({
        username,
        email: null,
        authorities: [authority],
      });

      await SOURCES[source](`with:colon ${source}`, password);
      const answers = [
        await site.signIn(`with:colon ${source}`, password),
        await site.signIn(username, 'wrong'),
        await site.signIn(username, ''),
      ];
      expect(answers.map(outcome)).toEqual(['200', BAD, BAD]);
    },
  );

  test('a known name goes to its own source alone, and the same name elsewhere never takes it over', async () => {
    await ldap.addUser('john.doe', 'the impostor’s');
    await ldap.addUser('taken', PASSWORD);
    await site.tokens('taken', PASSWORD);
    service.users.set('taken', { password: 'another' });
    service.asked = [];
    expect(
      [await site.signIn('john.doe', 'the impostor’s'), await site.signIn('taken', 'another'), await site.signIn()].map(
        outcome,
      ),
    ).toEqual([BAD, BAD, '200']);
    expect(service.asked).toEqual([]);
  });

  test('a name in the directory cannot be registered, before its owner has signed in', async () => {
    await ldap.addUser('newcomer', PASSWORD);
    expect(
      (
        await send(`${site.url}/api/user`, {
          json: { username: 'newcomer', email: 'a@example.org', password: 'a squatter’s password' },
        })
      ).status,
    ).toBe(409);
  });

  test('groups and grants add up, and a refresh follows the directory', async () => {
    await ldap.addUser('grace', PASSWORD);
    await ldap.addGroup('admins', ['grace']);
    await site.cli('users add grace --source ldap --authority LOCAL');
    const first = await site.tokens('GRACE', PASSWORD);
    expect(authoritiesIn(first)).toEqual(['ROLE_ADMINS', 'LOCAL']);
    await ldap.removeGroup('admins');
    const { body: second } = await site.refresh(first);
    expect(authoritiesIn(second)).toEqual(['LOCAL']);
    await ldap.removeUser('grace');
    expect(outcome(await site.refresh(second))).toBe(BAD);
    await expect.poll(() => site.api('/hello', second).then(outcome)).toBe('401 invalid_token');
  });

  test('a browser that is still signed in follows the directory too', async () => {
    await ldap.addUser('leaver', PASSWORD);
    await ldap.addGroup('auditors', ['leaver']);
    const [auth, agent] = [await site.addClient(BROWSER_CLIENT), new UserAgent(site.url)];
    const exchange = ({ leftTo }) => exchangeCode(site, leftTo.searchParams.get('code'), { auth });
    const again = () => authorize(agent, site.url, auth);
    await again();
    const first = await exchange(await agent.submit({ username: 'leaver', password: PASSWORD }));
    await ldap.removeGroup('auditors');
    const second = await exchange(await again());
    expect([first.body, second.body].map(authoritiesIn)).toEqual([['ROLE_AUDITORS'], ['ROLE_USER']]);
    await ldap.removeUser('leaver');
    expect(outcome(await exchange(await again()))).toBe(BAD);
    expect((await again()).text).toContain('name="password"');
  });

  test.each([
    ['pwdAccountLockedTime', '000001010000Z', 'User is disabled'],
    ['userAccountControl', '514', 'User is disabled'],
    ['nsAccountLock', 'TRUE', 'User is disabled'],
    ['pwdAccountLockedTime', '20200101000000Z', undefined],
    ['userAccountControl', '66048', undefined],
    ['nsAccountLock', 'false', undefined],
  ])('with %s set to %s in the directory, the refusal is %s', async (attribute, value, refusal) => {
    const name = `${attribute} ${value}`;
    await ldap.addUser(name, PASSWORD);
    const tokens = await site.tokens(name, PASSWORD);
    await ldap.setAttribute(name, attribute, value);
    const answers = [await site.refresh(tokens), await site.signIn(name, PASSWORD), await site.signIn(name, 'wrong')];
    expect(answers.map(({ body }) => body.error_description)).toEqual([refusal, refusal, 'Bad credentials']);
  });

  test.each([
    ['a search under a manager', () => ({ url: ldap.url, userBase: USERS, ...MANAGER })],
    ['a password compare', () => ({ url: ldap.url, userDn: `uid={0},${USERS}`, passwordCompare: true, ...MANAGER })],
    ['LDAPS', () => ({ url: ldap.secureUrl, userBase: USERS, caFile: ldap.caFile })],
    ['StartTLS', () => ({ url: ldap.url, userBase: USERS, startTls: true, caFile: ldap.caFile })],
  ])('%s signs in, and takes no wildcard or empty password', async (name, source) => {
    const own = await Site.create(testScope(), { settings: { signIn: [{ type: 'ldap', ...source() }] } });
    await startWithClock(own);
    await ldap.addUser(`${name} ${ODD}`, ODD_PASSWORD);
    const wrong = [
      [`${name} ${ODD}`, ''],
      [`${name} ${ODD}`, 'wrong'],
      [`${name}*`, ODD_PASSWORD],
      [`${name}  ${ODD}`, ODD_PASSWORD],
      ['x)(uid=*', ODD_PASSWORD],
    ];
    for (const credentials of wrong) expect(outcome(await own.signIn(...credentials))).toBe(BAD);
    expect(outcome(await own.signIn(`${name} ${ODD}`, ODD_PASSWORD))).toBe('200');
  });

  test('a directory whose certificate is not trusted gets no password', async () => {
    for (const source of [{ url: ldap.secureUrl }, { url: ldap.url, startTls: true }]) {
      const own = await Site.create(testScope(), {
        settings: { signIn: [{ type: 'ldap', userBase: USERS, ...source }] },
      });
      await startWithClock(own);
      expect(outcome(await own.signIn('taken', PASSWORD))).toBe(DOWN);
    }
  });

  test.each([
    ['403', (response) => response.writeHead(403).end(), BAD],
    ['423', (response) => response.writeHead(423).end(), BAD],
    ['500', (response) => response.writeHead(500).end(), DOWN],
    ['a redirect', (response) => response.writeHead(307, { location: '/elsewhere' }).end(), DOWN],
    ['a page', (response) => response.end('<html>Please sign in</html>'), DOWN],
    ['too many attributes', (response) => response.end(JSON.stringify({ attributes: { a: 'x'.repeat(3000) } })), DOWN],
    ['nothing', () => {}, DOWN],
  ])('a service that answers %s signs nobody in', async (name, answer, expected) => {
    service.users.set(name, { answer });
    service.asked = [];
    expect([outcome(await site.signIn(name, PASSWORD)), service.asked]).toEqual([expected, [name]]);
  });

  test('an outage of a later source is no way around the throttle of an earlier one', async () => {
    await ldap.addUser('target', PASSWORD);
    service.users.set('target', { answer: (response) => response.writeHead(500).end() });
    expect(tally(await atOnce(14, (index) => site.signIn('target', `guess ${index}`)))).toEqual({
      [DOWN]: 10,
      '429 temporarily_unavailable': 4,
    });
  });

  test('while slapd is frozen or stopped its users get 503 and database users go on, and it recovers with no restart', async () => {
    const tokens = await site.tokens('taken', PASSWORD);
    ldap.process.signal('SIGSTOP');
    expect(outcome(await site.signIn('taken', PASSWORD))).toBe(DOWN);
    await ldap.process.stop('SIGKILL');
    const answers = [
      await site.signIn('taken', PASSWORD),
      await site.refresh(tokens),
      await site.api('/hello', undefined, { auth: ['taken', PASSWORD] }),
      await site.signIn(),
    ];
    expect([answers.map(outcome), answers[0].headers['retry-after']]).toEqual([[DOWN, DOWN, DOWN, '200'], '1']);
    expect(await site.attempt('doctor')).toMatchObject({ status: 1, stdout: expect.stringMatching(/fail +ldap/) });
    await ldap.start();
    expect([await site.signIn('taken', PASSWORD), await site.refresh(tokens)].map(outcome)).toEqual(['200', '200']);
    expect(await site.cli('doctor')).toContainEqual(expect.objectContaining({ check: 'ldap', status: 'ok' }));
  });
});
