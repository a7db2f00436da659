import { decodeJwt } from 'jose';
import * as openid from 'openid-client';
import { beforeAll, describe, expect, test } from 'vitest';
import { TABLES } from '../packages/auth-server/dist/storage/migrations.js';
import { discover, newClientKey } from './support/client-keys.js';
import { REDIRECT, tokensFor } from './support/code-flow.js';
import { approve, atConsent, beginDevice, DEVICE_CLIENT } from './support/device-flow.js';
import { atOnce, outcome, send, tally } from './support/http.js';
import { HOUR, MINUTE, startWithClock } from './support/in-process.js';
import { commandFor, examplesIn, readersDirectory } from './support/manual.js';
import { run } from './support/processes.js';
import { beginEnrolment } from './support/second-factor.js';
import { Site } from './support/site.js';
import { suiteScope } from './support/suites.js';
import { UserAgent } from './support/user-agent.js';

const [PENDING, REFUSED] = ['400 authorization_pending', '400 invalid_grant'];
const JOHN = { username: 'john.doe', password: 'jwtpass' };
const ADDRESS_LIMIT = 60;

const scope = suiteScope();
let site;
let server;
let auth;

beforeAll(async () => {
  site = await Site.create(scope, { settings: { throttleFailures: 4, throttleAddressFailures: ADDRESS_LIMIT } });
  server = await startWithClock(site);
  auth = await site.addClient({ ...DEVICE_CLIENT, name: 'Deploy <tool>', audiences: ['orders', 'stock', 'mail'] });
});

const begin = (form, client = auth) => beginDevice(site, client, form);
const enter = (user_code, options) => send(`${site.url}/oauth/device`, { form: { user_code }, ...options });

async function tokensOf(device, options) {
  await approve(site, device, options);
  const answer = await device.poll();
  expect(outcome(answer)).toBe('200');
  return answer.body;
}

test('the manual’s client signs a user in', async () => {
  const [setUp, client] = examplesIn(site, 'docs/device.md', '## A command-line client');
  expect(client.code.trim().split('\n').length).toBeLessThanOrEqual(10);
  const options = readersDirectory(site);
  await run(...commandFor(setUp), options);
  const tool = scope.launch(...commandFor(client), options);
  await tool.ready(() => tool.stdout.includes('enter'));
  const [, uri, user_code] = /Open (\S+) and enter (\S+)/.exec(tool.stdout);
  const agent = new UserAgent(site.url);
  await agent.open(uri);
  await agent.submit({ user_code });
  await agent.submit(JOHN);
  await agent.submit({ consent: 'allow' });
  expect(await tool.exited).toMatchObject({ status: 0, stdout: expect.stringContaining('Signed in as john.doe') });
});

describe('the device', () => {
  test('openid-client gets tokens for its key and audience, and refreshes them', async () => {
    const config = await discover(site, auth);
    const DPoP = openid.getDPoPHandle(config, (await newClientKey()).pair);
    const device = await openid.initiateDeviceAuthorization(config, { scope: 'openid read', resource: 'orders' });
    expect(device).toMatchObject({ expires_in: 600, interval: 5, verification_uri: `${site.url}/oauth/device` });
    await approve(site, device);
    const tokens = await openid.pollDeviceAuthorizationGrant(config, { ...device, interval: 0.01 }, {}, { DPoP });
    const cnf = { jkt: await DPoP.calculateThumbprint() };
    expect(decodeJwt(tokens.access_token)).toMatchObject({ user_name: 'john.doe', aud: ['orders'], cnf });
    expect(tokens.claims()).toMatchObject({ aud: auth[0], amr: ['pwd'] });
    const dpop = await (await newClientKey()).proof('POST', `${site.url}/oauth/token`);
    expect(outcome(await site.refresh(tokens, { auth, headers: { dpop } }))).toBe(REFUSED);
    const renewed = await openid.refreshTokenGrant(config, tokens.refresh_token, {}, { DPoP });
    expect(decodeJwt(renewed.access_token)).toMatchObject({ aud: ['orders'], cnf });
  });

  test('gets the client’s scopes by default, and no refresh or ID token that is not due', async () => {
    const confidential = await site.addClient({ grants: ['device_code'] });
    const tokens = await tokensOf(await begin({}, confidential));
    expect(tokens.scope).toBe('read write');
    expect(Object.keys(tokens).sort()).toEqual(['access_token', 'expires_in', 'jti', 'scope', 'token_type']);
    const wrong = await site.oauth('device_authorization', {}, { auth: [confidential[0], 'wrong'] });
    expect(outcome(wrong)).toBe('401 invalid_client');
  });

  test('may name its client by an assertion alone', async () => {
    const key = await newClientKey();
    const [id] = await site.addClient({ grants: ['device_code'], secret: undefined, jwks: { keys: [key.jwk] } });
    const form = await key.assertion(id, `${site.url}/oauth/device_authorization`);
    const device = await beginDevice(site, undefined, form);
    expect(outcome(await site.oauth('device_authorization', form, { auth: undefined }))).toBe('401 invalid_client');
    await approve(site, device);
    expect((await device.poll({ form: await key.assertion(id, site.url) })).body.scope).toBe('read write');
  });

  test.each([
    ['a wider scope', {}, { scope: 'read admin' }, 'invalid_scope'],
    ['no scope at all', { scopes: [] }, {}, 'invalid_scope'],
    ['another audience', {}, { audience: 'payroll' }, 'invalid_target'],
    [
      'an API without its scope',
      { firstParty: false },
      { scope: 'openid', audience: 'testjwtresourceid' },
      'invalid_target',
    ],
    ['a client without the grant', { grants: ['password'] }, {}, 'unauthorized_client'],
    ['too long a request', { anyScope: true }, { scope: 'a'.repeat(7000) }, 'invalid_request'],
  ])('is refused at once for %s', async (_name, fields, form, error) => {
    const client = await site.addClient({ ...DEVICE_CLIENT, ...fields });
    expect(outcome(await site.oauth('device_authorization', form, { auth: client }))).toBe(`400 ${error}`);
  });

  test('is told to wait, to slow down, and that its code has expired', async () => {
    const [device, late] = [await begin(), await begin()];
    expect(outcome(await device.poll())).toBe(PENDING);
    await server.store
      .db('browserRecords')
      .whereNotNull('polledAtMs')
      .update({ polledAtMs: server.store.now() + 2000 });
    expect(outcome(await device.poll())).toBe('400 slow_down');
    await server.travel(7000);
    expect(outcome(await device.poll())).toBe(PENDING);
    await approve(site, late);
    const agent = await atConsent(site, device);
    await server.travel(10 * MINUTE);
    expect((await enter(device.user_code)).status).toBe(400);
    expect((await agent.submit({ consent: 'allow' })).text).toContain('The code has expired');
    expect(outcome(await device.poll())).toBe('400 expired_token');
    expect(outcome(await late.poll())).toBe('400 expired_token');
  });

  test('a code is its own client’s, works once, and a refused poll does not spend it', async () => {
    const device = await begin({ scope: 'read', audience: 'orders', resource: 'stock' });
    await approve(site, device);
    expect(outcome(await device.poll({ auth: await site.addClient(DEVICE_CLIENT) }))).toBe(REFUSED);
    expect(outcome(await device.poll({ form: { audience: 'mail' } }))).toBe('400 invalid_target');
    expect(outcome(await device.poll({ headers: { dpop: 'broken' } }))).toBe('400 invalid_dpop_proof');
    expect(outcome(await device.poll({ form: { device_code: undefined } }))).toBe('400 invalid_request');
    const { body } = await device.poll({ form: { audience: 'stock', scope: 'read write' } });
    expect(decodeJwt(body.access_token)).toMatchObject({ aud: ['stock'], scope: ['read'] });
    expect(outcome(await device.poll())).toBe(REFUSED);
    expect(decodeJwt((await site.refresh(body, { auth })).body.access_token).aud).toEqual(['orders', 'stock']);
  });

  test.each([
    ['is disabled', ({ user }) => site.admin('PATCH', `/users/${user[0]}`, { enabled: false })],
    ['has all sessions revoked', ({ user }) => site.admin('DELETE', `/users/${user[0]}/sessions`)],
    ['signs out', ({ agent }) => agent.open(`${site.url}/oauth/logout`).then(() => agent.submit({ logout: 'yes' }))],
  ])('gets nothing if the user %s after approving', async (_name, act) => {
    const [user, device] = [await site.addUser(), await begin()];
    const agent = await approve(site, device, { user });
    expect([200, 204]).toContain((await act({ user, agent })).status);
    expect(outcome(await device.poll())).toBe(REFUSED);
  });

  test('a code does not pass to a new client with the same id', async () => {
    const fields = { ...DEVICE_CLIENT, id: 'reborn' };
    const device = await begin({}, await site.addClient(fields));
    await approve(site, device);
    await site.admin('DELETE', '/clients/reborn');
    await site.addClient(fields);
    expect(outcome(await device.poll())).toBe(REFUSED);
  });

  test('stays signed in when the browser signs out, until its own session is ended', async () => {
    const agent = new UserAgent(site.url);
    const tokens = await tokensOf(await begin(), { agent });
    await agent.open(`${site.url}/oauth/logout`);
    expect((await agent.submit({ logout: 'yes' })).text).toContain('You are signed out');
    const renewed = await site.refresh(tokens, { auth });
    expect(outcome(renewed)).toBe('200');
    await site.oauth('revoke', { token: renewed.body.refresh_token }, { auth });
    expect(outcome(await site.refresh(renewed.body, { auth }))).toBe(REFUSED);
  });

  test('a third party’s app has the limits that it has in the code flow', async () => {
    const other = await site.addClient({ ...DEVICE_CLIENT, firstParty: false });
    const identity = await tokensOf(await begin({ scope: 'openid' }, other));
    expect(decodeJwt(identity.access_token).aud).not.toContain('testjwtresourceid');
    expect((await send(`${site.url}/oauth/userinfo`, { bearer: identity.access_token })).status).toBe(200);
    const full = await tokensOf(await begin({ scope: 'openid read' }, other));
    expect(decodeJwt(full.access_token).aud).toContain('testjwtresourceid');
    expect((await send(`${site.url}/account/sessions`, { bearer: full.access_token })).status).toBe(403);
    const narrowed = await site.refresh(full, { auth: other, form: { scope: 'openid' } });
    expect(decodeJwt(narrowed.body.access_token).aud).not.toContain('testjwtresourceid');
  });
});

describe('the pages', () => {
  test.each([
    ['lower case', (code) => code.toLowerCase()],
    ['spaces', (code) => ` ${code.replace('-', ' ')} `],
    ['a long dash', (code) => code.replace('-', '–')],
  ])('take a code with %s, and name the app and the code', async (_name, typed) => {
    const [device, agent] = [await begin(), new UserAgent(site.url)];
    const form = await agent.open(device.verification_uri);
    const signIn = await agent.submit({ user_code: typed(device.user_code) });
    const consent = await agent.submit(JOHN);
    for (const { text } of [signIn, consent]) {
      expect(text).toContain('Deploy &lt;tool>');
      expect(text).toContain(device.user_code);
    }
    for (const { text, headers } of [form, signIn, consent, await agent.submit({ consent: 'allow' })]) {
      expect(text.match(/<script.*?>/g)).toEqual(['<script src="/oauth/pages.js" defer>']);
      expect(headers['content-security-policy']).toContain("frame-ancestors 'none'");
    }
    expect(outcome(await device.poll())).toBe('200');
  });

  test.each([true, false])('always ask, with firstParty %s, a sign-in and an earlier consent', async (firstParty) => {
    const grants = ['device_code', 'authorization_code'];
    const client = await site.addClient({ ...DEVICE_CLIENT, grants, redirectUris: [REDIRECT], firstParty });
    const agent = new UserAgent(site.url);
    await tokensFor(agent, site, client);
    await tokensOf(await begin(undefined, client), { agent });
    const device = await begin({ scope: 'openid read', prompt: 'none' }, client);
    expect((await agent.open(`${device.verification_uri_complete}&confirm=yes`)).text).toContain('Allow access?');
    expect(outcome(await device.poll())).toBe(PENDING);
  });

  test('a denial reaches the device, and stands', async () => {
    const device = await begin();
    const [first, second] = [await atConsent(site, device), await atConsent(site, device)];
    expect((await first.submit({ consent: 'deny' })).text).toContain('Access denied');
    expect((await second.submit({ consent: 'allow' })).text).toContain('already been used');
    expect((await enter(device.user_code)).status).toBe(400);
    expect(outcome(await device.poll())).toBe('400 access_denied');
  });

  test('ask for the second factor', async () => {
    const [user, device, agent] = [await site.addUser(), await begin(), new UserAgent(site.url)];
    const { code, confirm } = await beginEnrolment(site, user, server.store.now);
    await confirm();
    await agent.open(device.verification_uri_complete);
    expect((await agent.submit({ username: user[0], password: user[1] })).text).toContain('One-time code');
    expect((await agent.submit({ otp: code(30_000) })).text).toContain(device.user_code);
    await agent.submit({ consent: 'allow' });
    expect(decodeJwt((await device.poll()).body.access_token).amr).toEqual(['pwd', 'otp', 'mfa']);
  });

  test('go on as the user who signs in there, after another has signed in in a second tab', async () => {
    const [device, agent, user] = [await begin(), new UserAgent(site.url), await site.addUser()];
    await agent.open(device.verification_uri_complete);
    const [submitFirstTab, itsCookies] = [agent.filledIn({ username: user[0], password: user[1] }), agent.cookies];
    await atConsent(site, await begin(), { agent });
    // A browser keeps these for each page's own path.
    for (const cookie of itsCookies.filter((pair) => /^keyturn_(interaction|resume)/.test(pair)))
      agent.keepCookie(cookie);
    await submitFirstTab();
    // The provider's form that posts itself, to sign the other one out.
    expect((await agent.submit()).text).toContain(device.user_code);
    await agent.submit({ consent: 'allow' });
    expect(decodeJwt((await device.poll()).body.access_token).user_name).toBe(user[0]);
  });

  test('a double click on Allow and a reload both say that it worked, and it leaves the browser signed in', async () => {
    const device = await begin();
    const agent = await atConsent(site, device);
    const [allow, before] = [agent.filledIn({ consent: 'allow' }), agent.cookies];
    await allow();
    expect((await agent.open(agent.url)).text).toContain('Device approved');
    // The browser drops the first click's answer.
    for (const cookie of before) agent.keepCookie(cookie);
    expect((await allow()).text).toContain('Device approved');
    expect(outcome(await device.poll())).toBe('200');
    expect((await agent.open((await begin()).verification_uri_complete)).text).toContain('Allow access?');
  });

  test('nothing but the consent page’s own form approves', async () => {
    const [device, other] = [await begin(), await begin()];
    const [agent, elsewhere] = [await atConsent(site, device), await atConsent(site, other)];
    const [page, allow] = [agent.url, agent.filledIn({ consent: 'allow' })];
    const id = page.pathname.split('/').at(-1);
    expect((await agent.open(page, { consent: 'allow' })).status).toBe(403);
    expect((await agent.open(page.pathname + elsewhere.url.search)).status).toBe(400);
    expect((await agent.open(`/oauth/authorize/${id}`)).status).toBe(400);
    expect((await send(`${site.url}/oauth/device/${id}`)).status).toBe(400);
    expect(outcome(await device.poll())).toBe(PENDING);
    expect((await allow()).text).toContain('Device approved');
    // Going on without an answer only asks again.
    const skipped = await elsewhere.open(elsewhere.url.href.replace('/sign-in/', '/device/'));
    expect(skipped.text).toContain('Allow access?');
    expect(outcome(await other.poll())).toBe(PENDING);
  });

  test('neither code is stored, and no stored value works as one', async () => {
    const device = await begin();
    const stored = async () =>
      JSON.stringify(await Promise.all(Object.keys(TABLES).map((name) => server.store.db(name))));
    const secrets = new RegExp(`${device.device_code}|${device.user_code.replace('-', '-?')}`);
    const agent = await atConsent(site, device);
    expect(await stored()).not.toMatch(secrets);
    await agent.submit({ consent: 'allow' });
    await server.log.flush();
    expect(await stored()).not.toMatch(secrets);
    const { id } = await server.store
      .db('browserRecords')
      .whereLike('id', 'DeviceCode:%')
      .orderBy('expiresAtMs', 'desc')
      .first();
    for (const device_code of [id, id.split(':')[1]])
      expect(outcome(await device.poll({ form: { device_code } }))).toBe(REFUSED);
  });
});

describe('a stranger', () => {
  test('has few guesses, which a right code does not renew, and shuts no other address out', async () => {
    const [device, from] = [await begin(), { localAddress: '127.0.0.2' }];
    const image = { ...from, headers: { 'sec-fetch-dest': 'image' } };
    expect(tally(await atOnce(10, () => send(`${device.verification_uri}?user_code=BBBB`, image)))).toEqual({
      200: 10,
    });
    expect(tally(await atOnce(5, () => enter('BBBB-BBBB', from)))).toEqual({ 400: 5 });
    expect((await enter(device.user_code, from)).status).toBe(303);
    expect(tally(await atOnce(10, () => enter('"><b>', from)))).toEqual({ 400: 3, 429: 7 });
    const blocked = await send(device.verification_uri_complete, from);
    expect(blocked).toMatchObject({ status: 429, headers: { 'retry-after': expect.any(String) } });
    expect((await enter(device.user_code)).status).toBe(303);
    await server.travel(HOUR);
    expect((await enter((await begin()).user_code, from)).status).toBe(303);
  });

  test('can have only so many small rows stored from one address', async () => {
    const rows = () => server.store.db('browserRecords').pluck('payload');
    const before = await rows();
    const from = { auth, localAddress: '127.0.0.3', headers: { 'user-agent': 'x'.repeat(5000) } };
    const ask = () => site.oauth('device_authorization', { login_hint: 'x'.repeat(5000) }, from);
    const answers = await atOnce(ADDRESS_LIMIT + 3, ask);
    expect(tally(answers)).toEqual({ 200: ADDRESS_LIMIT, '429 temporarily_unavailable': 3 });
    await new UserAgent(site.url).open(answers.find(({ status }) => status === 200).body.verification_uri_complete);
    const after = await rows();
    expect(after.length - before.length).toBe(ADDRESS_LIMIT);
    expect(Math.max(...after.filter((row) => !before.includes(row)).map((row) => row.length))).toBeLessThan(300);
    expect(outcome(await (await begin()).poll())).toBe(PENDING);
  });
});
