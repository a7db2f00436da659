import { once } from 'node:events';
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';
import { decodeJwt } from 'jose';
import { pino } from 'pino';
import { beforeAll, describe, expect, test } from 'vitest';
import { atOnce, basic, outcome, send, tally } from './support/http.js';
import { HOUR, startWithClock } from './support/in-process.js';
import { beginEnrolment, recoveryCodesOn } from './support/second-factor.js';
import { Site } from './support/site.js';
import { suiteScope, testScope } from './support/suites.js';

const RIGHT = 'code-that-was-sent';
const [REFUSED, THROTTLED, DOWN] = ['400 invalid_grant', '429 temporarily_unavailable', '503 temporarily_unavailable'];
const METRICS_TOKEN = 'a-token-for-the-metrics';

/** By the parameter `code`. */
const ODD_ANSWERS = {
  empty: (response) => response.end(),
  page: (response) => response.end('<html>Sign in</html>'),
  nameless: (response) => response.end('{}'),
  number: (response) => response.end('{"username":7}'),
  huge: (response) => response.end(JSON.stringify({ username: 'john.doe', padding: 'x'.repeat(1_100_000) })),
  created: (response) => response.writeHead(201).end('{"username":"john.doe"}'),
  redirect: (response) => response.writeHead(307, { location: '/accepts-all' }).end(),
  failure: (response) => response.writeHead(500).end(),
  gateway: (response) => response.writeHead(503).end(),
  cut: (response) => response.destroy(),
  slow: () => {},
};
const ODD_RETURNS = {
  text: () => 'john.doe',
  truth: () => true,
  thrown: () => Promise.reject(new Error(`Not ${RIGHT}`)),
  slow: () => new Promise(() => {}),
};

describe('custom grants', () => {
  const scope = suiteScope();
  const calls = [];
  const lines = [];
  const directory = new Map();
  let site;
  let server;
  let auth;
  let serial = 0;

  const decide = ({ parameters }) =>
    parameters.code === RIGHT ? { username: parameters.as ?? 'john.doe' } : undefined;

  beforeAll(async () => {
    const hook = createServer(async (request, response) => {
      const body = await json(request);
      calls.push({ ...body, authorization: request.headers.authorization });
      if (request.url === '/accepts-all') return response.end('{"username":"john.doe"}');
      if (ODD_ANSWERS[body.parameters.code]) return ODD_ANSWERS[body.parameters.code](response);
      const named = decide(body);
      response.writeHead(named ? 200 : 401).end(JSON.stringify({ ...named, authorities: ['ROOT'] }));
    }).listen(0, '127.0.0.1');
    await once(hook, 'listening');
    scope.defer(() => hook.close().closeAllConnections());
    const url = `http://keyturn:hook-secret@127.0.0.1:${hook.address().port}/`;
    const customGrants = {
      sms: { url, identifiedBy: 'phone' },
      hasty: { url, identifiedBy: 'phone', timeout: '1s', admitUnchecked: true },
      otp: { identifiedBy: 'phone', otpParameter: 'second', timeout: '1s' },
    };
    const limits = { throttleFailures: 3, throttleAccountFailures: 6 };
    site = await Site.create(scope, { settings: { customGrants, metricsToken: METRICS_TOKEN, ...limits } });
    const lookUp = async (name) => directory.get(name)?.() ?? { outcome: 'unknown-user' };
    server = await startWithClock(site, {
      logger: pino({ level: 'debug' }, { write: (line) => lines.push(line) }),
      sources: [
        { name: 'staff', signIn: async () => ({ outcome: 'unknown-user' }), lookUp },
        { name: 'blind', signIn: async () => ({ outcome: 'unknown-user' }) },
      ],
      grants: {
        badge: decide,
        otp({ parameters }) {
          return ODD_RETURNS[parameters.otp]?.() ?? decide({ parameters: { ...parameters, code: parameters.otp } });
        },
      },
    });
    auth = await site.addClient({ grants: ['sms', 'hasty', 'badge', 'otp', 'refresh_token'] });
  });

  const newPhone = () => `+49 170 ${5_550_000 + serial++}`;
  const ask = (form, options) =>
    site.oauth('token', { grant_type: 'sms', phone: newPhone(), code: RIGHT, ...form }, { auth, ...options });
  const from = (host) => ({ localAddress: `127.0.0.${host}` });

  test('the hook names the user, and Keyturn gives them a session with their own authorities', async () => {
    const credentials = { client_id: auth[0], client_secret: auth[1] };
    const { body } = await ask({ phone: '555', scope: 'read', otp: '123456', ...credentials }, { auth: undefined });
    expect(calls.at(-1)).toEqual({
      grantType: 'sms',
      clientId: auth[0],
      parameters: { phone: '555', code: RIGHT, scope: 'read' },
      authorization: basic('keyturn', 'hook-secret'),
    });
    const claims = { user_name: 'john.doe', authorities: ['STANDARD_USER'], scope: ['read'], amr: ['sms'] };
    expect(decodeJwt(body.access_token)).toMatchObject(claims);
    expect(decodeJwt((await site.refresh(body, { auth })).body.access_token)).toMatchObject(claims);
    await site.oauth('revoke', { token: body.refresh_token }, { auth });
    expect(outcome(await site.refresh(body, { auth }))).toBe(REFUSED);
  });

  test('the hook is not asked for a request that fails anyway', async () => {
    const before = calls.length;
    expect(outcome(await ask({}, { auth: [auth[0], 'wrong'] }))).toBe('401 invalid_client');
    expect(outcome(await ask({}, { auth: await site.addClient() }))).toBe('400 unauthorized_client');
    expect(outcome(await ask({ scope: 'other' }))).toBe('400 invalid_scope');
    expect((await ask({ phone: '' })).body.error_description).toBe('The parameter phone is missing');
    const many = Object.fromEntries(Array.from({ length: 40 }, (_, index) => [`p${index}`, 'x']));
    expect((await ask(many)).body.error_description).toContain('at most 32 parameters');
    expect(calls.length).toBe(before);
  });

  test('a client that may not use the query string cannot put the code there', async () => {
    const form = { grant_type: 'sms', phone: newPhone() };
    const { body } = await site.oauth(`token?smsCode=${RIGHT}`, form, { auth });
    expect(body.error_description).toContain('may not use the query string');
  });

  test('a wrong code, an unknown user and a disabled one are refused', async () => {
    expect((await ask({ code: 'wrong' })).body.error_description).toBe('Bad credentials');
    expect((await ask({ as: 'nobody' })).body.error_description).toBe('Bad credentials');
    const [as] = await site.addUser({ enabled: false });
    expect((await ask({ as })).body.error_description).toBe('User is disabled');
  });

  test('the user’s own source is asked too', async () => {
    directory.set('clerk', () => ({ outcome: 'accepted', identity: { authorities: ['CLERK'] } }));
    expect(decodeJwt((await ask({ as: 'clerk' })).body.access_token).authorities).toEqual(['CLERK']);
    directory.set('clerk', () => ({ outcome: 'rejected', reason: 'disabled' }));
    expect((await ask({ as: 'clerk' })).body.error_description).toBe('User is disabled');
    directory.set('clerk', () => Promise.reject(new Error('down')));
    expect(outcome(await ask({ as: 'clerk' }))).toBe(DOWN);
    directory.delete('clerk');
    expect(outcome(await ask({ as: 'clerk' }))).toBe(REFUSED);
  });

  test('a user whose source cannot be asked is refused, unless the grant admits them unchecked', async () => {
    const [as] = await site.addUser({ password: undefined, source: 'blind' });
    expect(outcome(await ask({ as }))).toBe(REFUSED);
    await server.log.flush();
    expect((await site.admin('GET', '/audit?event=sign-in.failed')).body.items).toContainEqual(
      expect.objectContaining({ subject: as, detail: expect.objectContaining({ cause: 'source-cannot-be-asked' }) }),
    );
    expect(outcome(await ask({ grant_type: 'hasty', as }))).toBe('200');
    await site.admin('PATCH', `/users/${as}`, { enabled: false });
    expect((await ask({ grant_type: 'hasty', as })).body.error_description).toBe('User is disabled');
  });

  test('a second factor is demanded, also by a grant that is itself called otp', async () => {
    const user = await site.addUser();
    const [first, second] = recoveryCodesOn(await (await beginEnrolment(site, user, server.store.now)).confirm());
    const [as] = user;
    expect(outcome(await ask({ as }))).toBe('400 mfa_required');
    expect(outcome(await ask({ as, otp: '000000' }))).toBe(REFUSED);
    expect(decodeJwt((await ask({ as, otp: first })).body.access_token).amr).toEqual(['sms', 'otp', 'mfa']);
    const named = { grant_type: 'otp', as, otp: RIGHT };
    expect((await ask(named)).body.error_description).toBe('A one-time code is required; send it as second');
    expect(decodeJwt((await ask({ ...named, second })).body.access_token).amr).toEqual(['custom:otp', 'otp', 'mfa']);
  });

  test('every odd answer, redirect and timeout gives 503 and no token', async () => {
    const [byUrl, embedded] = await Promise.all([
      Promise.all(Object.keys(ODD_ANSWERS).map((code) => ask({ grant_type: 'hasty', code }))),
      Promise.all(Object.keys(ODD_RETURNS).map((otp) => ask({ grant_type: 'otp', otp }))),
    ]);
    expect(tally(byUrl)).toEqual({ [DOWN]: Object.keys(ODD_ANSWERS).length });
    expect(tally(embedded)).toEqual({ [DOWN]: Object.keys(ODD_RETURNS).length });
  });

  test('an odd answer counts as a guess, and an outage does not', async () => {
    const [guessed, unlucky] = [newPhone(), newPhone()];
    await atOnce(3, () => ask({ phone: guessed, code: 'failure' }));
    expect(outcome(await ask({ phone: guessed }))).toBe(THROTTLED);
    await atOnce(4, () => ask({ phone: unlucky, code: 'gateway' }));
    expect(outcome(await ask({ phone: unlucky }))).toBe('200');
  });

  test('a burst of guesses from one address reaches the hook only three times, and shuts nobody else out', async () => {
    const [phone, before] = [newPhone(), calls.length];
    const answers = await atOnce(12, (index) => ask({ phone, code: `guess-${index}` }));
    expect(tally(answers)).toEqual({ [REFUSED]: 3, [THROTTLED]: 9 });
    expect(calls.length - before).toBe(3);
    expect(outcome(await ask({}))).toBe('200');
    expect(outcome(await ask({ phone }, from(2)))).toBe('200');
  });

  test.each([
    ['the parameter that identifiedBy names', 'sms', 'phone', '7770001'],
    ['any parameter, with no identifiedBy', 'badge', 'holder', '7770002'],
  ])('guesses from many addresses are stopped by %s, however it is spelled', async (_, grant_type, name, digits) => {
    const spellings = ['+49170', '0170 ', '0049-170-', '(0170) ', ' 170', '０１７０'].map((start) => start + digits);
    for (const [index, spelling] of spellings.entries()) {
      const form = { grant_type, username: `decoy-${index}`, [name]: spelling, code: `guess-${index}` };
      expect(outcome(await ask(form, from(10 + index)))).toBe(REFUSED);
    }
    const right = { grant_type, [name]: `0170${digits}` };
    expect(outcome(await ask(right, from(30)))).toBe(THROTTLED);
    await server.travel(HOUR);
    expect(outcome(await ask(right, from(30)))).toBe('200');
  });

  test('one address cannot use up the hour of a number that it adds to its requests', async () => {
    const [victim, answers] = [newPhone(), []];
    for (let index = 0; index < 7; index++)
      answers.push(await ask({ grant_type: 'badge', p0: victim, code: `added-${index}` }, from(40)));
    expect(tally(answers)).toEqual({ [REFUSED]: 3, [THROTTLED]: 4 });
    expect(outcome(await ask({ grant_type: 'badge', phone: victim }, from(41)))).toBe('200');
    const many = Object.fromEntries(Array.from({ length: 7 }, (_, index) => [`p${index}`, newPhone()]));
    expect((await ask({ grant_type: 'badge', ...many })).body.error_description).toContain('at most 8 parameters');
    expect(outcome(await ask(many))).toBe('200');
  });

  test('a success does not clear the count of a number that was added to it', async () => {
    const victim = newPhone();
    const added = (code) => ask({ grant_type: 'badge', phone: victim, holder: newPhone(), code }, from(42));
    for (const code of ['first', 'second']) expect(outcome(await added(code))).toBe(REFUSED);
    expect(outcome(await added(RIGHT))).toBe('200');
    expect(outcome(await added('third'))).toBe(REFUSED);
    expect(outcome(await added('fourth'))).toBe(THROTTLED);
  });

  test('an extension gives no more tries, and each grant has counts of its own', async () => {
    const phone = newPhone();
    for (const [index, mark] of [';ext=1', ' x2', '#3', ',,4', ' ext. 5', '-6#'].entries())
      expect(outcome(await ask({ phone: phone + mark, code: 'wrong' }, from(50 + index)))).toBe(REFUSED);
    expect(outcome(await ask({ phone: `${phone};ext=7` }, from(60)))).toBe(THROTTLED);
    expect(outcome(await ask({ grant_type: 'hasty', phone }, from(60)))).toBe('200');
  });

  test('unlock clears the count where the target is the user’s name', async () => {
    const [phone] = await site.addUser();
    await atOnce(3, () => ask({ phone, code: 'wrong' }));
    expect(outcome(await ask({ phone }))).toBe(THROTTLED);
    await site.admin('POST', `/users/${phone}/unlock`);
    expect(outcome(await ask({ phone }))).toBe('200');
  });

  test('they show in discovery, the metrics and the audit log, and their parameters show nowhere', async () => {
    const [as] = await site.addUser();
    await ask({ as });
    await ask({ code: 'wrong' });
    await ask({ grant_type: 'otp', otp: 'thrown' });
    const { body: discovery } = await send(`${site.url}/.well-known/openid-configuration`);
    expect(discovery.grant_types_supported).toEqual(expect.arrayContaining(['password', 'sms', 'badge']));
    const { text: metrics } = await send(`${site.url}/metrics`, { bearer: METRICS_TOKEN });
    expect(metrics).toContain('keyturn_grants_total{type="sms",result="granted"}');
    await server.log.flush();
    const { body: audit, text } = await site.admin('GET', '/audit?event=sign-in&limit=1000');
    expect(audit.items).toContainEqual(
      expect.objectContaining({ event: 'sign-in.succeeded', subject: as, detail: { grant: 'sms' } }),
    );
    expect(audit.items.map(({ detail }) => detail)).toContainEqual({ reason: 'bad-credentials', grant: 'sms' });
    expect(lines.filter((line) => line.includes('set identifiedBy'))).toEqual([expect.stringContaining('"badge"')]);
    const written = text + lines.join() + JSON.stringify(await server.store.db('throttles'));
    expect(written).not.toMatch(/code-that|\+49|hook-secret/);
  });

  test('a client can be stored with a grant that has no hook here, and keeps its others', async () => {
    const add = 'clients add later --public --audience a --grant password --grant sms --grant wechat';
    const { status, stderr } = await site.attempt(add);
    expect(status).toBe(0);
    expect(stderr).toMatch(/^The grant wechat is not built in[^\n]*\n$/);
    const later = { auth: ['later', ''] };
    expect(outcome(await ask({ grant_type: 'wechat' }, later))).toBe('400 unsupported_grant_type');
    expect(outcome(await ask({}, later))).toBe('200');
    expect(outcome(await site.admin('PATCH', '/clients/later', { grants: ['wechat'] }))).toBe('200');
  });

  test('a misspelt or standard grant is refused when a client is saved', async () => {
    const { status, stderr } = await site.attempt(`clients update ${auth[0]} --grant pasword`);
    expect(status).toBe(2);
    expect(stderr).toContain('looks like password');
    for (const name of ['pasword', 'wechat', 'implicit', 'Password', 'urn:ietf:params:oauth:grant-type:jwt-bearer']) {
      expect(outcome(await site.admin('PATCH', `/clients/${auth[0]}`, { grants: [name] }))).toBe('400 invalid_request');
      expect(outcome(await site.admin('POST', '/clients', { id: 'x', grants: [name], audiences: ['a'] }))).toBe(
        '400 invalid_request',
      );
    }
  });
});

test.each([
  [{ password: { url: 'http://127.0.0.1/' } }, {}, 'customGrants.password must be one word or a URI, and no built-in'],
  [{}, { 'urn:ietf:params:oauth:grant-type:device_code': () => {} }, 'no built-in or standard grant type'],
  [{ sms: {} }, {}, 'needs a url, or a function'],
  [{ sms: { url: 'http://127.0.0.1/' } }, { sms: () => {} }, 'keep one'],
])('the server does not start with the custom grants %j and %o', async (customGrants, grants, message) => {
  const site = await Site.create(testScope(), { settings: { customGrants } });
  await expect(startWithClock(site, { grants })).rejects.toThrow(message);
});
