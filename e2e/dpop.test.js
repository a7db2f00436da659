import { createServer } from 'node:http';
import { decodeJwt } from 'jose';
import * as openid from 'openid-client';
import { beforeAll, expect, test } from 'vitest';
import { discover, newClientKey } from './support/client-keys.js';
import { BROWSER_CLIENT, codeFor, exchangeCode } from './support/code-flow.js';
import { outcome, send } from './support/http.js';
import { MINUTE, startWithClock } from './support/in-process.js';
import { DEMO_CLIENT, Site } from './support/site.js';
import { suiteScope } from './support/suites.js';
import { UserAgent } from './support/user-agent.js';

const scope = suiteScope();
const JOHN = ['john.doe', 'jwtpass'];
const [key, thief] = [await newClientKey(), await newClientKey()];
let site;
let server;
let app;

beforeAll(async () => {
  const hook = await scope.listen(createServer((_request, response) => response.end('{"username":"john.doe"}')));
  const customGrants = { sms: { url: hook, identifiedBy: 'phone' } };
  site = await Site.create(scope, { settings: { customGrants, logins: { '/login': 'bound-login' } } });
  server = await startWithClock(site);
  app = await site.addClient({ public: true });
});

const tokenUrl = () => `${site.url}/oauth/token`;
const proved = async (auth, by, options) => ({ auth, headers: { dpop: await by.proof('POST', tokenUrl(), options) } });
const boundTokens = async (auth = app, user = JOHN) => site.tokens(...user, await proved(auth, key));
const keyOf = ({ access_token }) => decodeJwt(access_token).cnf?.jkt;

test.each(['ES256', 'ES384', 'PS256', 'RS256', 'Ed25519'])('openid-client binds a session with %s', async (alg) => {
  const [config, own] = [await discover(site, app), await newClientKey(alg)];
  expect(config.serverMetadata().dpop_signing_alg_values_supported).toContain(alg);
  const options = { DPoP: openid.getDPoPHandle(config, own.pair) };
  const first = await openid.genericGrantRequest(config, 'password', { username: JOHN[0], password: JOHN[1] }, options);
  expect(first.token_type).toBe('dpop');
  expect(keyOf(first)).toBe(own.thumbprint);
  expect(keyOf(await openid.refreshTokenGrant(config, first.refresh_token, {}, options))).toBe(own.thumbprint);
});

test('the client credentials, code and custom grants bind their tokens too', async () => {
  const auth = await site.addClient({ ...BROWSER_CLIENT, grants: ['client_credentials', 'authorization_code', 'sms'] });
  expect(keyOf((await site.clientToken(auth, await proved(auth, key))).body)).toBe(key.thumbprint);
  const code = await codeFor(new UserAgent(site.url), auth);
  expect(keyOf((await exchangeCode(site, code, await proved(auth, key))).body)).toBe(key.thumbprint);
  const custom = await site.oauth('token', { grant_type: 'sms', phone: '5550100' }, await proved(auth, key));
  expect(keyOf(custom.body)).toBe(key.thumbprint);
});

test('a client that sends no proof gets what it always got', async () => {
  const tokens = await site.tokens(...JOHN, { auth: app });
  expect(tokens.token_type).toBe('bearer');
  expect(decodeJwt(tokens.access_token)).not.toHaveProperty('cnf');
  expect(decodeJwt(tokens.refresh_token)).not.toHaveProperty('cnf');
});

test('a stolen refresh token is refused, even a spent one, and the owner’s session goes on', async () => {
  const spent = await boundTokens();
  const current = (await site.refresh(spent, await proved(app, key))).body;
  await server.travel(MINUTE);
  for (const tokens of [current, spent]) {
    expect((await site.refresh(tokens, await proved(app, thief))).body.error_description).toContain('another DPoP key');
    expect(outcome(await site.refresh(tokens, { auth: app }))).toBe('400 invalid_grant');
  }
  expect(outcome(await site.refresh(current, await proved(app, key)))).toBe('200');
});

test('a whole refresh request that is replayed is refused, and ends no session', async () => {
  const [first, captured] = [await boundTokens(), await proved(app, key)];
  const current = (await site.refresh(first, captured)).body;
  await server.travel(MINUTE);
  expect(outcome(await site.refresh(first, captured))).toBe('400 invalid_dpop_proof');
  expect(outcome(await site.refresh(current, await proved(app, key)))).toBe('200');
});

test.each(['rotate', 'reuse'])('under %s, a session is bound from its first refresh with a proof', async (refresh) => {
  const auth = await site.addClient({ public: true, refresh });
  const bound = (await site.refresh(await site.tokens(...JOHN, { auth }), await proved(auth, key))).body;
  expect(outcome(await site.refresh(bound, { auth }))).toBe('400 invalid_grant');
  const next = (await site.refresh(bound, await proved(auth, key))).body;
  expect(outcome(await site.refresh(next, await proved(auth, thief)))).toBe('400 invalid_grant');
  expect(next.refresh_token === bound.refresh_token).toBe(refresh === 'reuse');
});

test('a thief who binds an unbound token still loses the session when its owner refreshes', async () => {
  const stolen = await site.tokens(...JOHN, { auth: app });
  const thiefs = (await site.refresh(stolen, await proved(app, thief))).body;
  await server.travel(MINUTE);
  expect((await site.refresh(stolen, { auth: app })).body.error_description).toContain('already been used');
  expect(outcome(await site.refresh(thiefs, await proved(app, thief)))).toBe('400 invalid_grant');
});

test('a client with a secret may change its key at a refresh', async () => {
  const auth = await site.addClient();
  expect(keyOf((await site.refresh(await boundTokens(auth), await proved(auth, thief))).body)).toBe(thief.thumbprint);
});

test('the right key is no help with another client, a disabled user or a revoked session', async () => {
  const other = await site.addClient({ public: true });
  expect(outcome(await site.refresh(await boundTokens(), await proved(other, key)))).toBe('400 invalid_grant');

  const user = await site.addUser();
  const disabled = await boundTokens(app, user);
  await site.admin('PATCH', `/users/${user[0]}`, { enabled: false });
  expect((await site.refresh(disabled, await proved(app, key))).body.error_description).toBe('User is disabled');

  const revoked = await boundTokens();
  await site.oauth('revoke', { token: revoked.refresh_token }, { auth: app });
  expect((await site.refresh(revoked, await proved(app, key))).body.error_description).toContain('revoked');
});

const now = () => Math.floor(Date.now() / 1000);
test.each([
  ['another method', () => ({ claims: { htm: 'GET' } }), 'htm'],
  ['another URL', () => ({ claims: { htu: 'https://other.example.org/oauth/token' } }), 'it must be http://127'],
  ['an old time', () => ({ claims: { iat: now() - 400 } }), 'iat'],
  ['a future time', () => ({ claims: { iat: now() + 400 } }), 'iat'],
  ['no id', () => ({ claims: { jti: undefined } }), 'jti'],
  ['an empty nonce', () => ({ claims: { nonce: '' } }), 'nonce'],
  ['a list for a part of its key', () => ({ header: { jwk: { ...key.jwk, x: [key.jwk.x] } } }), 'jwk'],
  ['another type', () => ({ header: { typ: 'JWT' } }), 'typ'],
  ['another’s public key', () => ({ header: { jwk: thief.jwk } }), 'signature'],
])('a proof with %s is refused, with the cause', async (_name, options, cause) => {
  const answer = await site.signIn(...JOHN, await proved(app, key, options()));
  expect(outcome(answer)).toBe('400 invalid_dpop_proof');
  expect(answer.body.error_description).toContain(cause);
});

test('an empty header, or two proofs, give no token', async () => {
  const proofs = [await key.proof('POST', tokenUrl()), await key.proof('POST', tokenUrl())];
  for (const dpop of ['', proofs])
    expect(outcome(await site.signIn(...JOHN, { auth: app, headers: { dpop } }))).toBe('400 invalid_dpop_proof');
});

test('a pushed request with an empty or odd proof is refused', async () => {
  const auth = await site.addClient({ ...BROWSER_CLIENT, pkce: 'optional' });
  const push = (dpop) => site.oauth('par', { response_type: 'code' }, { auth, headers: { dpop } });
  const proof = (options) => key.proof('POST', `${site.url}/oauth/par`, options);
  for (const dpop of ['', await proof({ claims: { nonce: '' } })])
    expect(outcome(await push(dpop))).toBe('400 invalid_dpop_proof');
  expect(outcome(await push(await proof()))).toBe('201');
});

test('one copy of an app cannot spend the proof ids of another', async () => {
  const options = { claims: { jti: '1' } };
  expect(outcome(await site.signIn(...JOHN, await proved(app, thief, options)))).toBe('200');
  expect(outcome(await site.signIn(...JOHN, await proved(app, key, options)))).toBe('200');
});

test('a client that requires DPoP gets no bearer token by any grant or login', async () => {
  const auth = await site.addClient({ id: 'bound-login' });
  const logIn = (headers) => send(`${site.url}/login`, { json: { username: JOHN[0], password: JOHN[1] }, headers });
  expect(outcome(await logIn((await proved(auth, key)).headers))).toBe('400 invalid_request');
  const earlier = await site.tokens(...JOHN, { auth });
  await site.admin('PATCH', '/clients/bound-login', { dpop: 'required' });
  await server.watcher.sync();
  expect(outcome(await site.signIn(...JOHN, { auth }))).toBe('400 invalid_dpop_proof');
  expect(outcome(await site.clientToken(auth))).toBe('400 invalid_dpop_proof');
  expect(outcome(await site.refresh(earlier, { auth }))).toBe('400 invalid_dpop_proof');
  expect((await logIn()).body.error_description).toContain('requires DPoP');
  expect(keyOf((await site.refresh(earlier, await proved(auth, key))).body)).toBe(key.thumbprint);
});

test.each(['spring', 'rfc9068', 'opaque'])(
  'introspection gives the key of a bound %s token, and check_token refuses it',
  async (tokenProfile) => {
    const auth = await site.addClient({ tokenProfile });
    const { access_token: token } = await boundTokens(auth);
    expect((await site.oauth('introspect', { token }, { auth })).body).toMatchObject({
      active: true,
      token_type: 'DPoP',
      cnf: { jkt: key.thumbprint },
    });
    expect(outcome(await site.oauth('check_token', { token }, { auth }))).toBe('400 invalid_token');
  },
);

test('the URL in a proof is the issuer’s, whatever the request’s Host says', async () => {
  const headers = { host: 'inner.example.org', 'x-forwarded-host': 'inner.example.org' };
  const attempt = async (url) =>
    site.clientToken(DEMO_CLIENT, { headers: { ...headers, dpop: await key.proof('POST', url) } });
  expect(outcome(await attempt('http://inner.example.org/oauth/token'))).toBe('400 invalid_dpop_proof');
  expect(outcome(await attempt(tokenUrl()))).toBe('200');
});
