import { createGuard } from '@keyturn/guard';
import { decodeJwt } from 'jose';
import * as openid from 'openid-client';
import { beforeAll, expect, test } from 'vitest';
import { discover, newClientKey } from './support/client-keys.js';
import { BROWSER_CLIENT, tokensFor } from './support/code-flow.js';
import { atOnce, outcome, send, tally } from './support/http.js';
import { MINUTE, startWithClock } from './support/in-process.js';
import { OLD_SECRET, oldToken } from './support/old-tokens.js';
import { until } from './support/processes.js';
import { Site } from './support/site.js';
import { suiteScope } from './support/suites.js';
import { UserAgent } from './support/user-agent.js';

const scope = suiteScope();
const GRANT = 'urn:ietf:params:oauth:grant-type:token-exchange';
const TYPE = 'urn:ietf:params:oauth:token-type:access_token';
const JOHN = ['john.doe', 'jwtpass'];
let site;
let server;
let guard;
let front;
let service;

const addFront = (fields) => site.addClient({ audiences: ['orders'], scopes: ['read', 'write', 'pay'], ...fields });
const addService = (fields) =>
  site.addClient({
    grants: ['token_exchange', 'refresh_token'],
    exchangeFrom: ['orders'],
    audiences: ['stock', 'mail'],
    scopes: ['read', 'write', 'delete'],
    accessTtl: '1h',
    ...fields,
  });

beforeAll(async () => {
  site = await Site.create(scope);
  await site.cli('keys import-legacy --secret-stdin', { input: OLD_SECRET });
  server = await startWithClock(site);
  [front, service] = [await addFront(), await addService()];
  const [clientId, clientSecret] = await site.addClient({ introspects: ['stock'] });
  guard = createGuard({ issuer: site.url, audience: 'stock', introspection: { clientId, clientSecret } });
  scope.defer(() => guard.close());
});

const signIn = (auth = front, user = JOHN, form = {}) => site.tokens(...user, { auth, form });
const exchange = ({ access_token }, form, options) =>
  site.oauth(
    'token',
    { grant_type: GRANT, subject_token: access_token, subject_token_type: TYPE, ...form },
    { auth: service, ...options },
  );
const claimsOf = ({ body }) => decodeJwt(body.access_token);

test('openid-client gets a token for the user that names the service, and no refresh token', async () => {
  const [config, subject] = [await discover(site, service), await signIn()];
  expect(config.serverMetadata().grant_types_supported).toContain(GRANT);
  const parameters = { subject_token: subject.access_token, subject_token_type: TYPE, audience: 'stock' };
  const tokens = await openid.genericGrantRequest(config, GRANT, parameters);
  expect(tokens).toMatchObject({ issued_token_type: TYPE, token_type: 'bearer', scope: 'read write' });
  expect(tokens).not.toHaveProperty('refresh_token');
  const { sub, sid, exp, amr, authorities } = decodeJwt(subject.access_token);
  const claims = decodeJwt(tokens.access_token);
  expect(claims).toMatchObject({ sub, sid, exp, amr, authorities, aud: ['stock'], client_id: service[0] });
  expect(claims.act).toEqual({ sub: service[0] });
  const principal = await guard.check({ headers: { authorization: `Bearer ${tokens.access_token}` } }, 'isUser()');
  expect(principal).toMatchObject({ username: JOHN[0], actor: service[0] });
});

test.each(['rfc9068', 'opaque'])('the %s profile works on both sides', async (tokenProfile) => {
  const [from, auth] = [await addFront({ tokenProfile }), await addService({ tokenProfile })];
  const { body } = await exchange(await signIn(from), {}, { auth });
  expect(await guard.verify(body.access_token)).toMatchObject({
    actor: auth[0],
    scopes: ['read', 'write'],
    authorities: ['STANDARD_USER'],
  });
});

test('it is never wider in scope or audience than the subject token and the service', async () => {
  const subject = await signIn(front, JOHN, { scope: 'read pay' });
  expect((await exchange(subject)).body.scope).toBe('read');
  for (const scope of ['write', 'pay', 'delete', 'read write', 'openid'])
    expect(outcome(await exchange(subject, { scope }))).toBe('400 invalid_scope');
  expect(outcome(await exchange(subject, { scope: 'write' }, { auth: await addService({ anyScope: true }) }))).toBe(
    '400 invalid_scope',
  );
  expect(outcome(await exchange(await signIn(front, JOHN, { scope: 'pay' })))).toBe('400 invalid_scope');
  expect(outcome(await exchange(subject, { audience: 'orders' }))).toBe('400 invalid_target');
});

test('it has neither the service’s authorities nor the user’s newer ones, not even through a mapping', async () => {
  const user = await site.addUser();
  const subject = await signIn(front, user);
  await server.users.grant({ ...server.store, actor: 'test' }, user[0], 'ADMIN_USER');
  const auth = await addService({ authorities: ['SERVICE'], claims: { groups: 'authorities' } });
  expect(claimsOf(await exchange(subject, {}, { auth }))).toMatchObject({
    authorities: ['STANDARD_USER'],
    groups: ['STANDARD_USER'],
  });
});

test('it has the shorter of the two lifetimes', async () => {
  const { body } = await exchange(await signIn(), {}, { auth: await addService({ accessTtl: '30s' }) });
  expect(body.expires_in).toBe(30);
  expect((await exchange(await signIn())).body.expires_in).toBeLessThanOrEqual(900);
});

test('a chain names every actor, dies with its first token, and has an end', async () => {
  const next = await addService({ exchangeFrom: ['stock'] });
  const subject = await signIn();
  let answer = await exchange((await exchange(subject)).body, {}, { auth: next });
  expect(claimsOf(answer).act).toEqual({ sub: next[0], act: { sub: service[0] } });
  for (let hop = 3; hop <= 5; hop++) answer = await exchange(answer.body, {}, { auth: next });
  expect(outcome(answer)).toBe('200');
  expect((await exchange(answer.body, {}, { auth: next })).body.error_description).toContain('5 times');
  await site.oauth('revoke', { token: subject.access_token }, { auth: front });
  expect((await site.oauth('introspect', { token: answer.body.access_token }, { auth: next })).body.active).toBe(false);
});

test('only a user’s access token for one of the service’s audiences can be exchanged', async () => {
  const browserApp = await addFront({ ...BROWSER_CLIENT, firstParty: false });
  const identity = await tokensFor(new UserAgent(site.url), site, browserApp, { scope: 'openid' });
  const auth = await addService({ exchangeFrom: ['orders', 'keyturn-userinfo', browserApp[0]], anyScope: true });
  const subject = await signIn();
  for (const [access_token, cause] of [
    [(await site.tokens()).access_token, 'no audience'],
    [identity.access_token, 'no audience'],
    [identity.id_token, 'ID token'],
    [subject.refresh_token, 'not an access token'],
    [(await site.clientToken(front)).body.access_token, "not a user's"],
    [`${subject.access_token.slice(0, -8)}AAAAAAAA`, 'signature'],
    [await oldToken({ aud: ['orders'], client_id: front[0], user_name: JOHN[0], sid: 'any' }), 'old server'],
    ['', 'malformed'],
  ]) {
    const answer = await exchange({ access_token }, {}, { auth });
    expect(outcome(answer)).toBe('400 invalid_request');
    expect(answer.body.error_description).toContain(cause);
  }
});

test('what Keyturn would not honour is refused, not ignored', async () => {
  const subject = await signIn();
  for (const [name, value] of [
    ['subject_token_type', undefined],
    ['subject_token_type', 'urn:ietf:params:oauth:token-type:refresh_token'],
    ['requested_token_type', 'urn:ietf:params:oauth:token-type:refresh_token'],
    ['actor_token', subject.access_token],
  ])
    expect((await exchange(subject, { [name]: value })).body.error_description).toContain(name);
});

test('a client needs the grant, credentials and an audience to exchange from', async () => {
  expect(outcome(await exchange(await signIn(), {}, { auth: front }))).toBe('400 unauthorized_client');
  await expect(addService({ public: true })).rejects.toThrow('public client cannot have the token_exchange');
  await expect(addService({ exchangeFrom: [] })).rejects.toThrow('needs an audience');
  await expect(addService({ exchangeFrom: ['*'] })).rejects.toThrow('must name each audience');
  const [id] = await addService({ grants: [GRANT] });
  expect((await site.admin('GET', `/clients/${id}`)).body.grants).toEqual(['token_exchange']);
});

test.each([
  [
    'its session is revoked',
    ({ subject, from }) => site.oauth('revoke', { token: subject.refresh_token }, { auth: from }),
  ],
  [
    'the subject token is revoked',
    ({ subject, from }) => site.oauth('revoke', { token: subject.access_token }, { auth: from }),
  ],
  ['its user is disabled', ({ user }) => site.admin('PATCH', `/users/${user[0]}`, { enabled: false })],
  ['the front end is disabled', ({ from }) => site.admin('PATCH', `/clients/${from[0]}`, { enabled: false })],
  ['the service is disabled', ({ auth }) => site.admin('PATCH', `/clients/${auth[0]}`, { enabled: false })],
  [
    'the service may no longer exchange it',
    ({ auth }) => site.admin('PATCH', `/clients/${auth[0]}`, { exchangeFrom: ['other'] }),
  ],
])('it dies, and no new one is given, when %s', async (_name, end) => {
  const [user, from, auth] = [await site.addUser(), await addFront(), await addService()];
  const subject = await signIn(from, user);
  const { access_token } = (await exchange(subject, {}, { auth })).body;
  expect((await guard.verify(access_token)).username).toBe(user[0]);
  await end({ subject, user, from, auth });
  const refusal = await until(
    () =>
      guard.verify(access_token).then(
        () => false,
        (error) => error,
      ),
    'the revocation',
  );
  expect(refusal.message).toBe('The token is revoked');
  await server.watcher.sync();
  expect((await exchange(subject, {}, { auth })).body).not.toHaveProperty('access_token');
});

test('exchanges at once all succeed, and revoking one leaves the others and the session', async () => {
  const subject = await signIn();
  const answers = await atOnce(5, () => exchange(subject));
  expect(tally(answers)).toEqual({ 200: 5 });
  const [first, second] = answers.map(({ body }) => body.access_token);
  await site.oauth('revoke', { token: first }, { auth: service });
  expect((await site.oauth('introspect', { token: first }, { auth: service })).body.active).toBe(false);
  expect((await site.oauth('introspect', { token: second }, { auth: service })).body.act).toEqual({ sub: service[0] });
  expect(outcome(await site.refresh(subject, { auth: front }))).toBe('200');
});

test('a bound token’s successor is bound to the service’s key', async () => {
  const [usersKey, servicesKey] = [await newClientKey(), await newClientKey()];
  const proof = async (key) => ({ dpop: await key.proof('POST', `${site.url}/oauth/token`) });
  const subject = await site.tokens(...JOHN, { auth: front, headers: await proof(usersKey) });
  expect(claimsOf(await exchange(subject, {}, { headers: await proof(servicesKey) })).cnf).toEqual({
    jkt: servicesKey.thumbprint,
  });
});

test('a service has no say over the user’s account', async () => {
  const { body } = await exchange(await signIn(), {}, { auth: await addService({ firstParty: true }) });
  expect(outcome(await send(`${site.url}/account/sessions`, { bearer: body.access_token }))).toBe('403 access_denied');
});

test('a service cannot act for an administrator at the admin API', async () => {
  const fields = { scopes: ['read', 'keyturn:write'], audiences: ['orders', 'keyturn-admin'] };
  const [subject, auth] = [await signIn(await addFront(fields), ['super.admin', 'jwtpass']), await addService(fields)];
  expect(subject.scope).toBe('read keyturn:write');
  expect(outcome(await exchange(subject, { scope: 'keyturn:write' }, { auth }))).toBe('400 invalid_scope');
  const { body } = await exchange(subject, {}, { auth });
  expect(outcome(await send(`${site.url}/admin/users`, { bearer: body.access_token }))).toBe('403 insufficient_scope');
});

test('an expired token is not exchanged', async () => {
  const subject = await signIn();
  await server.travel(16 * MINUTE);
  expect((await exchange(subject)).body.error_description).toContain('expired');
});
