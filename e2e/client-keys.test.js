import { generateKeyPairSync } from 'node:crypto';
import { createServer } from 'node:http';
import { exportJWK, SignJWT, UnsecuredJWT } from 'jose';
import * as openid from 'openid-client';
import { beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { PublishedClientKeys } from '../packages/auth-server/dist/clients/published-keys.js';
import { discover, newClientKey } from './support/client-keys.js';
import { BROWSER_CLIENT, codeFor, exchangeCode } from './support/code-flow.js';
import { atOnce, outcome, tally } from './support/http.js';
import { startWithClock } from './support/in-process.js';
import { sleep } from './support/processes.js';
import { Site } from './support/site.js';
import { suiteScope } from './support/suites.js';
import { UserAgent } from './support/user-agent.js';

const scope = suiteScope();
const [key, stranger] = [await newClientKey(), await newClientKey()];
const GRANT = { grant_type: 'client_credentials' };
const ENDPOINTS = ['token', 'introspect', 'revoke', 'check_token'];
let site;
let server;
let id;

const addClient = async (fields) => (await site.addClient({ secret: undefined, ...fields }))[0];

beforeAll(async () => {
  site = await Site.create(scope);
  server = await startWithClock(site);
  id = await addClient({ jwks: { keys: [key.jwk] } });
});

const call = (endpoint, form, auth) => site.oauth(endpoint, { ...GRANT, token: 'unknown', ...form }, { auth });
const signed = async (clientId, by = key, options = {}) =>
  call('token', await by.assertion(clientId, site.url, options));
const patch = (clientId, fields) =>
  site.admin('PATCH', `/clients/${clientId}`, fields).finally(() => server.watcher.sync());

test.each(['ES256', 'ES512', 'PS256', 'RS256', 'Ed25519'])(
  'openid-client gets, checks and revokes tokens with an %s key',
  async (alg) => {
    const own = await newClientKey(alg);
    const clientId = await addClient({ jwks: { keys: [stranger.jwk, own.jwk] } });
    const config = await discover(site, [clientId], openid.PrivateKeyJwt({ key: own.pair.privateKey, kid: own.kid }));
    const first = await openid.genericGrantRequest(config, 'password', { username: 'john.doe', password: 'jwtpass' });
    const { access_token, refresh_token } = await openid.refreshTokenGrant(config, first.refresh_token);
    expect((await openid.tokenIntrospection(config, access_token)).active).toBe(true);
    await openid.tokenRevocation(config, refresh_token);
    expect((await openid.tokenIntrospection(config, access_token)).active).toBe(false);
  },
);

test('a stored key with no id fits any, and an Ed25519 key either name of its algorithm', async () => {
  const own = await newClientKey('Ed25519');
  const clientId = await addClient({ jwks: { keys: [{ ...own.jwk, kid: undefined, alg: 'EdDSA' }] } });
  expect(outcome(await signed(clientId, own))).toBe('200');
  expect(outcome(await signed(clientId, await newClientKey('Ed25519')))).toBe('401 invalid_client');
});

test('the console’s client cannot be given what would lock its users out', async () => {
  for (const fields of [{ jwks: { keys: [key.jwk] } }, { dpop: 'required' }, { requirePar: true }])
    expect((await patch('keyturn-console', fields)).text).toContain('nobody could sign in');
});

test('a client with keys exchanges a code, and needs its assertion for that', async () => {
  const clientId = await addClient({ ...BROWSER_CLIENT, jwks: { keys: [key.jwk] } });
  const code = await codeFor(new UserAgent(site.url), [clientId]);
  expect(outcome(await exchangeCode(site, code, { auth: [clientId, ''] }))).toBe('401 invalid_client');
  expect(outcome(await exchangeCode(site, code, { auth: null, form: await key.assertion(clientId, site.url) }))).toBe(
    '200',
  );
});

describe.each(ENDPOINTS)('at /oauth/%s', (endpoint) => {
  const now = () => Math.floor(Date.now() / 1000);
  let token;
  beforeAll(async () => {
    token = (await signed(id)).body.access_token;
  });

  test('an assertion may name the issuer, the token endpoint or this one, and works once', async () => {
    for (const aud of [site.url, `${site.url}/oauth/token`, `${site.url}/oauth/${endpoint}`]) {
      const form = { token, ...(await key.assertion(id, aud)) };
      expect(outcome(await call(endpoint, form))).toBe('200');
      for (const again of [endpoint, 'token']) expect(outcome(await call(again, form))).toBe('401 invalid_client');
    }
  });

  test.each([
    ['another key', () => stranger.assertion(id, site.url, { header: { kid: key.kid } }), 'signature'],
    ['an unknown key id', () => stranger.assertion(id, site.url), 'has its kid'],
    ['another audience', () => key.assertion(id, 'https://other.example.org'), 'aud'],
    ['another issuer', () => key.assertion(id, site.url, { claims: { iss: 'other' } }), 'iss'],
    ['no id', () => key.assertion(id, site.url, { claims: { jti: undefined } }), 'jti'],
    ['no expiry', () => key.assertion(id, site.url, { claims: { exp: undefined } }), 'expiration'],
    ['a past expiry', () => key.assertion(id, site.url, { claims: { exp: now() - 60 } }), 'expired'],
    ['an expiry in a day', () => key.assertion(id, site.url, { claims: { exp: now() + 86_400 } }), 'an hour'],
  ])('one with %s is refused, with the cause', async (_name, make, cause) => {
    const answer = await call(endpoint, await make());
    expect(outcome(answer)).toBe('401 invalid_client');
    expect(answer.body.error_description).toContain(cause);
  });

  test('one with no signature, or with the public key as a shared secret, is refused', async () => {
    const claims = { iss: id, sub: id, aud: site.url, jti: 'x', exp: now() + 60 };
    const shared = await new SignJWT(claims)
      .setProtectedHeader({ alg: 'HS256' })
      .sign(Buffer.from(JSON.stringify(key.jwk)));
    for (const client_assertion of [new UnsecuredJWT(claims).encode(), shared])
      expect(outcome(await call(endpoint, { ...(await key.assertion(id, site.url)), client_assertion }))).toBe(
        '401 invalid_client',
      );
  });

  test('it does not stand for another client, be that one public or with a secret', async () => {
    for (const other of ['keyturn-admin', 'testjwtclientid']) {
      expect(outcome(await call(endpoint, await key.assertion(other, site.url)))).toBe('401 invalid_client');
      expect(outcome(await call(endpoint, { ...(await key.assertion(id, site.url)), client_id: other }))).toBe(
        '400 invalid_request',
      );
    }
  });

  test('a client with keys is never taken for a public one, or for one with a secret', async () => {
    for (const form of [{}, { client_assertion: '' }, { client_secret: '' }, { client_secret: 'guess' }])
      expect(outcome(await call(endpoint, { client_id: id, ...form }))).toBe('401 invalid_client');
    expect(outcome(await call(endpoint, {}, [id, '']))).toBe('401 invalid_client');
  });
});

test('an assertion is kept out of the query string, and a disabled client’s is refused', async () => {
  const clientId = await addClient({ jwks: { keys: [key.jwk] } });
  const query = new URLSearchParams(await key.assertion(clientId, site.url));
  expect((await call(`token?${query}`, {})).body.error_description).toContain('query string');
  await patch(clientId, { enabled: false });
  expect(outcome(await signed(clientId))).toBe('401 invalid_client');
});

test('keys take the place of a secret, and a client that loses them gets a new one', async () => {
  const auth = await site.addClient();
  const session = await site.tokens('john.doe', 'jwtpass', { auth });
  expect((await patch(auth[0], { jwks: { keys: [key.jwk] } })).body).not.toHaveProperty('secret');
  expect(outcome(await site.clientToken(auth))).toBe('401 invalid_client');
  expect(outcome(await site.refresh(session, { auth: null, form: await key.assertion(auth[0], site.url) }))).toBe(
    '200',
  );
  expect(outcome(await site.admin('POST', `/clients/${auth[0]}/secret`))).toBe('409 conflict');

  const { body } = await patch(auth[0], { jwks: null });
  expect(body.public).toBe(false);
  expect(outcome(await signed(auth[0]))).toBe('401 invalid_client');
  expect(outcome(await site.clientToken(auth))).toBe('401 invalid_client');
  expect(outcome(await site.clientToken([auth[0], body.secret]))).toBe('200');
});

test('a change that names no keys leaves a secret as it is, and a public client public', async () => {
  const [auth, [publicId]] = [await site.addClient(), await site.addClient({ public: true })];
  await patch(auth[0], { jwks: null, jwksUri: null });
  expect(outcome(await site.clientToken(auth))).toBe('200');
  expect((await patch(publicId, { jwks: null, jwksUri: null })).body.public).toBe(true);
});

test('keys that could not work, or should not be here, are refused when they are saved', async () => {
  const privateKey = await exportJWK(key.pair.privateKey);
  const weak = generateKeyPairSync('rsa', { modulusLength: 1024 }).publicKey.export({ format: 'jwk' });
  const withKey = (jwk) => ({ jwks: { keys: [jwk] } });
  for (const [fields, cause] of [
    [withKey(privateKey), 'private or shared'],
    [withKey({ kty: 'oct', k: 'c2hhcmVk' }), 'private or shared'],
    [withKey(weak), '2048'],
    [withKey({ ...key.jwk, y: stranger.jwk.y }), 'not a whole public key'],
    [withKey({ ...key.jwk, use: 'enc' }), 'not for signatures'],
    [withKey({ ...key.jwk, alg: 'RS256' }), 'ES256'],
    [withKey({ ...key.jwk, kid: '' }), 'kid cannot be empty'],
    [{ jwks: { keys: [] } }, 'has no key'],
    [{ ...withKey(key.jwk), jwksUri: 'https://app.example.org/keys' }, 'not both'],
    [{ ...withKey(key.jwk), public: true }, 'public client has no keys'],
    [{ ...withKey(key.jwk), secret: 'a-secret' }, 'has no secret'],
    [{ jwksUri: 'file:///keys.json' }, 'http(s) URL'],
  ]) {
    const { text } = await site.admin('POST', '/clients', { id: 'refused', ...fields });
    expect(text).toContain(cause);
    expect(text).not.toContain(privateKey.d);
  }
});

test('the command reads one key as Windows saves it, and names what is wrong with another file', async () => {
  const saved = Buffer.from(`\ufeff${JSON.stringify(key.jwk, null, 2).replaceAll('\n', '\r\n')}`, 'utf16le');
  const update = (content) => site.attempt(['clients', 'update', id, '--jwks', site.write('keys.json', content)]);
  expect((await update(saved)).status).toBe(0);
  expect(outcome(await signed(id))).toBe('200');
  expect((await update('-----BEGIN PUBLIC KEY-----\n')).stderr).toContain('is PEM');
});

describe('keys at a URL', () => {
  async function publisher(answer) {
    const state = { answer, calls: 0 };
    const listener = createServer((_request, response) => {
      state.calls++;
      state.answer(response);
    });
    state.url = `${await scope.listen(listener)}/keys`;
    state.clientId = await addClient({ jwksUri: state.url });
    return state;
  }
  const serving =
    (...keys) =>
    (response) =>
      response.end(JSON.stringify({ keys }));

  test('they are fetched once, and a new key works as soon as it is published', async () => {
    const published = await publisher(
      serving({ kty: 'OKP', crv: 'X25519', x: 'AA' }, 'junk', { ...stranger.jwk, kid: '' }, key.jwk),
    );
    expect(tally(await atOnce(5, () => signed(published.clientId)))).toEqual({ 200: 5 });
    expect(published.calls).toBe(1);
    published.answer = serving(stranger.jwk);
    expect(outcome(await signed(published.clientId, stranger))).toBe('200');
    expect(published.calls).toBe(2);
  });

  test('unknown key ids share one fetch, whose failure does not shut the client out', async () => {
    const published = await publisher(serving(key.jwk));
    await signed(published.clientId);
    published.answer = (response) => response.writeHead(500).end();
    const forms = await atOnce(20, (kid) =>
      stranger.assertion(published.clientId, site.url, { header: { kid: `${kid}` } }),
    );
    expect(tally(await Promise.all(forms.map((form) => call('token', form))))).toEqual({ '401 invalid_client': 20 });
    expect(published.calls).toBeLessThanOrEqual(3);
    expect(outcome(await signed(published.clientId))).toBe('200');
  });

  test('a key that has been withdrawn is forgotten after a minute', async () => {
    const [published, keys] = [await publisher(serving(key.jwk)), new PublishedClientKeys()];
    expect((await keys.find(published.url, key.kid)).keys).toHaveLength(1);
    published.answer = serving();
    const realNow = performance.now.bind(performance);
    const clock = vi.spyOn(performance, 'now').mockImplementation(() => realNow() + 61_000);
    onTestFinished(() => clock.mockRestore());
    await sleep(5);
    const found = keys.find(published.url, key.kid);
    clock.mockRestore();
    expect((await found).keys).toEqual([]);
  });

  test.concurrent.each([
    ['is too large', (response) => response.end(' '.repeat(70_000)), 'larger than'],
    ['never ends', (response) => response.write('{'), 'within 3 s'],
    ['never begins', () => {}, 'within 3 s'],
    ['redirects', (response) => response.writeHead(302, { location: '/other' }).end(), 'status 302'],
    ['is a page', (response) => response.end('<html>'), 'not a JWK set'],
    ['breaks off', (response) => response.destroy(), 'cannot be reached'],
  ])('an answer that %s is refused, with the cause', async (_name, answer, cause) => {
    const published = await publisher(answer);
    const refusal = await signed(published.clientId);
    expect(outcome(refusal)).toBe('401 invalid_client');
    expect(refusal.body.error_description).toContain(cause);
    expect(published.calls).toBe(1);
  });
});
