import { createServer } from 'node:http';
import { decodeJwt } from 'jose';
import * as openid from 'openid-client';
import { beforeAll, expect, test } from 'vitest';
import { discover } from './support/client-keys.js';
import { BROWSER_CLIENT, tokensFor } from './support/code-flow.js';
import { outcome, send } from './support/http.js';
import { MINUTE, startWithClock } from './support/in-process.js';
import { Site } from './support/site.js';
import { suiteScope } from './support/suites.js';
import { UserAgent } from './support/user-agent.js';

const scope = suiteScope();
const JOHN = ['john.doe', 'jwtpass'];
const ALL = ['orders', 'https://billing.example.org/', 'old stock'];
let site;
let server;
let auth;

const addClient = () =>
  site.addClient({ audiences: ALL, grants: ['password', 'refresh_token', 'client_credentials', 'sms'] });

beforeAll(async () => {
  const hook = await scope.listen(createServer((_request, response) => response.end('{"username":"john.doe"}')));
  site = await Site.create(scope, { settings: { customGrants: { sms: { url: hook, identifiedBy: 'phone' } } } });
  server = await startWithClock(site);
  auth = await addClient();
});

const audiencesOf = ({ access_token }) => decodeJwt(access_token).aud;
const request = (fields) => send(`${site.url}/oauth/token`, { auth, body: new URLSearchParams(fields).toString() });

test.each([
  ['password', { username: JOHN[0], password: JOHN[1] }],
  ['client_credentials', {}],
  ['sms', { phone: '5550100' }],
])('openid-client narrows the %s grant, by either parameter and by several', async (type, own) => {
  const config = await discover(site, auth);
  const ask = (...targets) =>
    openid.genericGrantRequest(config, type, new URLSearchParams([...Object.entries(own), ...targets]));
  expect(audiencesOf(await ask())).toEqual(ALL);
  expect(audiencesOf(await ask(['resource', '']))).toEqual(ALL);
  expect(audiencesOf(await ask(['resource', ALL[1]]))).toEqual([ALL[1]]);
  expect(audiencesOf(await ask(['audience', ALL[2]], ['audience', ALL[0]], ['resource', ALL[0]]))).toEqual([
    ALL[2],
    ALL[0],
  ]);
  await expect(ask(['resource', ALL[0]], ['resource', 'keyturn-admin'])).rejects.toMatchObject({
    error: 'invalid_target',
  });
});

test.each(['ORDERS', 'https://billing.example.org', 'orders old stock', '*', 'keyturn-userinfo', 'urn:keyturn:api'])(
  'the audience %s is not the client’s',
  async (audience) => {
    const answer = await request({ grant_type: 'client_credentials', audience });
    expect(outcome(answer)).toBe('400 invalid_target');
    expect(answer.body.error_description).toContain(audience);
  },
);

test('no other parameter may repeat', async () => {
  const fields = [
    ['grant_type', 'client_credentials'],
    ['scope', 'read'],
    ['scope', 'write'],
  ];
  expect((await request(fields)).body.error_description).toBe('The parameter scope is given twice');
});

test('a refresh narrows its access token, and not the session', async () => {
  const narrow = (await site.refresh(await site.tokens(...JOHN, { auth }), { auth, form: { resource: ALL[0] } })).body;
  expect(audiencesOf(narrow)).toEqual([ALL[0]]);
  expect(audiencesOf((await site.refresh(narrow, { auth })).body)).toEqual(ALL);
});

test('a session that began narrow stays so, and a wider request does not spend its refresh token', async () => {
  const tokens = await site.tokens(...JOHN, { auth, form: { audience: ALL[2] } });
  expect(outcome(await site.refresh(tokens, { auth, form: { resource: ALL[0] } }))).toBe('400 invalid_target');
  await server.travel(MINUTE);
  expect(audiencesOf((await site.refresh(tokens, { auth })).body)).toEqual([ALL[2]]);
  const { sid } = decodeJwt(tokens.access_token);
  const { items } = (await site.admin('GET', `/sessions?client=${auth[0]}`)).body;
  expect(items.find(({ id }) => id === sid).audiences).toEqual([ALL[2]]);
});

test('a third party’s narrow session can be refreshed for identity alone', async () => {
  const own = await site.addClient({ ...BROWSER_CLIENT, firstParty: false, audiences: ALL });
  const tokens = await tokensFor(new UserAgent(site.url), site, own, { resource: ALL[0] });
  const refresh = (form) => site.refresh(tokens, { auth: own, form: { scope: 'openid', ...form } });
  expect(outcome(await refresh({ resource: ALL[0] }))).toBe('400 invalid_target');
  expect(audiencesOf((await refresh()).body)).toEqual(['keyturn-userinfo']);
});

test('a narrow session whose audience the client has lost gets no token, least of all one for every API', async () => {
  const own = await addClient();
  const tokens = await site.tokens(...JOHN, { auth: own, form: { audience: ALL[0] } });
  for (const audiences of [ALL.slice(1), []]) {
    await site.admin('PATCH', `/clients/${own[0]}`, { audiences });
    await server.watcher.sync();
    expect(outcome(await site.refresh(tokens, { auth: own }))).toBe('400 invalid_grant');
  }
  expect(outcome(await site.signIn(...JOHN, { auth: own, form: { audience: ALL[0] } }))).toBe('400 invalid_target');
});
