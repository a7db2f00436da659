import { decodeJwt } from 'jose';
import * as openid from 'openid-client';
import { beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { discover, newClientKey } from './support/client-keys.js';
import {
  authorize,
  BROWSER_CLIENT,
  codeFor,
  exchangeCode,
  PKCE,
  REDIRECT,
  tokensFor,
  VERIFIER,
} from './support/code-flow.js';
import { atOnce, outcome, send, tally } from './support/http.js';
import { HOUR, MINUTE, startWithClock } from './support/in-process.js';
import { runExamples } from './support/manual.js';
import { Site } from './support/site.js';
import { suiteScope } from './support/suites.js';
import { UserAgent } from './support/user-agent.js';

const JOHN = { username: 'john.doe', password: 'jwtpass' };
const REQUEST = { response_type: 'code', redirect_uri: REDIRECT, scope: 'openid read', ...PKCE };
const UNUSABLE = { status: 400, text: expect.stringContaining('The request_uri has expired, has been used') };
const AUDIENCES = ['orders', 'https://api.example.org/stock#v2', 'cöurier 100%', 'mail'];
const ADDRESS_LIMIT = 20;

const scope = suiteScope();
let site;
let server;
let auth;

beforeAll(async () => {
  site = await Site.create(scope, { settings: { throttleAddressFailures: ADDRESS_LIMIT } });
  server = await startWithClock(site);
  auth = await site.addClient({ ...BROWSER_CLIENT, audiences: AUDIENCES });
});

const browser = () => new UserAgent(site.url);
const codeIn = ({ leftTo }) => leftTo.searchParams.get('code');
const fieldsOf = (parameters) =>
  new URLSearchParams(
    Object.entries({ ...REQUEST, ...parameters }).flatMap(([name, values = []]) =>
      [values].flat().map((one) => [name, one]),
    ),
  );
const push = (parameters, options) =>
  send(`${site.url}/oauth/par`, { body: String(fieldsOf(parameters)), auth, ...options });
const urlOf = ({ body: { request_uri } }, [client_id] = auth) =>
  `${site.url}/oauth/authorize?${new URLSearchParams({ client_id, request_uri })}`;

async function signedIn() {
  const agent = browser();
  await codeFor(agent, auth);
  return agent;
}

/** The ways to make one request. Each ends on a page, at the app, or with the error that the push got. */
const WAYS = {
  GET: (agent, client, parameters) =>
    agent.open(`${site.url}/oauth/authorize?${fieldsOf({ client_id: client[0], ...parameters })}`),
  async POST(agent, client, parameters) {
    const body = String(fieldsOf({ client_id: client[0], ...parameters }));
    return agent.open((await send(`${site.url}/oauth/authorize`, { body })).headers.location);
  },
  async push(agent, client, parameters) {
    const pushed = await push(parameters, { auth: client });
    return pushed.status === 201 ? agent.open(urlOf(pushed, client)) : pushed;
  },
};
const errorIn = ({ leftTo, body }) => leftTo?.searchParams.get('error') ?? body?.error;

test('the manual’s example leads to a code', async () => {
  const agent = browser();
  await agent.open(await runExamples(site, 'docs/pushed-requests.md', '## Pushing a request'));
  await agent.submit(JOHN);
  expect((await agent.submit({ consent: 'allow' })).leftTo.href).toContain('https://shop.example.org/back?code=');
});

test('discovery names the endpoints, and demands pushing of nobody', async () => {
  const metadata = (await discover(site, auth)).serverMetadata();
  expect(metadata).toMatchObject({
    pushed_authorization_request_endpoint: `${site.url}/oauth/par`,
    device_authorization_endpoint: `${site.url}/oauth/device_authorization`,
    grant_types_supported: expect.arrayContaining(['urn:ietf:params:oauth:grant-type:device_code']),
  });
  expect(metadata).not.toHaveProperty('require_pushed_authorization_requests');
});

describe.each(Object.entries(WAYS))('a request by %s', (_way, request) => {
  test('narrows the session to its audiences, through the pages, and nothing widens it', async () => {
    const agent = browser();
    const [orders, stock, courier] = AUDIENCES;
    await request(agent, auth, { resource: [orders, stock], audience: [courier, orders], prompt: 'consent' });
    await agent.submit(JOHN);
    const code = codeIn(await agent.submit({ consent: 'allow' }));
    expect(outcome(await exchangeCode(site, code, { auth, form: { resource: 'mail' } }))).toBe('400 invalid_target');
    const { body } = await exchangeCode(site, code, { auth, form: { resource: stock } });
    expect(decodeJwt(body.access_token).aud).toEqual([stock]);
    expect(outcome(await site.refresh(body, { auth, form: { audience: 'mail' } }))).toBe('400 invalid_target');
    expect(decodeJwt((await site.refresh(body, { auth })).body.access_token).aud).toEqual([orders, stock, courier]);
    const plain = await exchangeCode(site, codeIn(await request(agent, auth, {})), { auth });
    expect(decodeJwt(plain.body.access_token).aud).toEqual(AUDIENCES);
  });

  test.each([
    [{ resource: ['orders', 'payroll'] }, 'invalid_target'],
    [{ audience: 'urn:keyturn:api' }, 'invalid_target'],
    [{ resource: 'urn:keyturn:audience:orders' }, 'invalid_target'],
    [{ scope: 'read admin' }, 'invalid_scope'],
    [{ code_challenge: undefined, code_challenge_method: undefined }, 'invalid_request'],
    [{ prompt: 'none' }, 'login_required'],
    [{ prompt: 'none', max_age: '0' }, 'login_required'],
    [{ request_uri: 'https://app.example.org/request' }, 'request_uri_not_supported'],
  ])('with %j gets %s', async (parameters, error) => {
    expect(errorIn(await request(browser(), auth, parameters))).toBe(error);
  });

  test('is never redirected to a URI that is not the client’s', async () => {
    const answer = await request(browser(), auth, { redirect_uri: 'https://evil.example.org/', resource: 'payroll' });
    expect(answer).toMatchObject({ status: 400, text: expect.stringContaining('redirect_uri') });
  });

  test('that only asks who the user is cannot name an API, unless the app is first-party', async () => {
    const parameters = { scope: 'openid', audience: 'orders' };
    const other = await site.addClient({ ...BROWSER_CLIENT, audiences: ['orders'], firstParty: false });
    expect(errorIn(await request(browser(), other, parameters))).toBe('invalid_target');
    expect((await request(browser(), auth, parameters)).text).toContain('name="password"');
  });

  test('has the client’s scopes by default, and any that it may ask for', async () => {
    const agent = await signedIn();
    const scopeOf = async (client, scope) =>
      (await exchangeCode(site, codeIn(await request(agent, client, { scope })), { auth: client })).body.scope;
    expect(await scopeOf(auth, undefined)).toBe('read write');
    expect(await scopeOf(auth, 'phone read offline_access')).toBe('read');
    const open = await site.addClient({ ...BROWSER_CLIENT, scopes: [], anyScope: true });
    expect(await scopeOf(open, 'whatever')).toBe('whatever');
    expect(errorIn(await request(agent, open, { scope: 'keyturn:write' }))).toBe('invalid_scope');
  });

  test('follows id_token_hint and max_age, and stores no hint', async () => {
    const agent = await signedIn();
    const { id_token } = await tokensFor(browser(), site, auth, { user: ['admin.admin', 'jwtpass'] });
    const silently = (parameters) => request(agent, auth, { prompt: 'none', ...parameters });
    expect(errorIn(await silently({ id_token_hint: id_token }))).toBe('login_required');
    expect(codeIn(await silently({ keyturn_hinted_user: 'someone', max_age: '600' }))).toBeTruthy();
    expect((await request(agent, auth, { max_age: '0' })).text).toContain('name="password"');
    for (const payload of await server.store.db('browserRecords').pluck('payload')) {
      const stored = JSON.parse(payload);
      expect(stored.request ? decodeJwt(stored.request) : (stored.params ?? {})).not.toHaveProperty('id_token_hint');
    }
  });

  test('binds its code to dpop_jkt, through the pages', async () => {
    const [agent, key] = [browser(), await newClientKey()];
    await request(agent, auth, { dpop_jkt: key.thumbprint, prompt: 'consent' });
    await agent.submit(JOHN);
    const code = codeIn(await agent.submit({ consent: 'allow' }));
    const exchangeBy = async (holder) =>
      exchangeCode(site, code, {
        auth,
        headers: holder && { dpop: await holder.proof('POST', `${site.url}/oauth/token`) },
      });
    expect(outcome(await exchangeBy(undefined))).toBe('400 invalid_grant');
    expect(outcome(await exchangeBy(await newClientKey()))).toBe('400 invalid_grant');
    expect(outcome(await exchangeBy(key))).toBe('200');
  });
});

test('an audience that the client loses while its user signs in is refused, with the state', async () => {
  const [agent, client] = [browser(), await site.addClient({ ...BROWSER_CLIENT, audiences: AUDIENCES })];
  await authorize(agent, site.url, client, { audience: AUDIENCES[2], state: 'kept' });
  await site.admin('PATCH', `/clients/${client[0]}`, { audiences: ['orders'] });
  expect(Object.fromEntries((await agent.submit(JOHN)).leftTo.searchParams)).toMatchObject({
    error: 'invalid_target',
    error_description: "The audience is not this client's: c?urier 100%",
    state: 'kept',
  });
});

describe('pushing', () => {
  test.each(['client_secret_basic', 'client_secret_post', 'private_key_jwt', 'none'])(
    'openid-client does it by %s, and its DPoP proof binds the code',
    async (method) => {
      const key = await newClientKey();
      const [fields, authenticate] = {
        client_secret_basic: [{}, openid.ClientSecretBasic],
        client_secret_post: [{}, openid.ClientSecretPost],
        private_key_jwt: [
          { secret: undefined, jwks: { keys: [key.jwk] } },
          () => openid.PrivateKeyJwt(key.pair.privateKey),
        ],
        none: [{ public: true }, openid.None],
      }[method];
      const client = await site.addClient({ ...BROWSER_CLIENT, audiences: AUDIENCES, requirePar: true, ...fields });
      const config = await discover(site, client, authenticate(client[1]));
      const DPoP = openid.getDPoPHandle(config, (await newClientKey()).pair);
      const parameters = { ...REQUEST, resource: 'orders', state: 'a state', nonce: 'a nonce' };
      const agent = browser();
      await agent.open(await openid.buildAuthorizationUrlWithPAR(config, parameters, { DPoP }));
      const { leftTo } = await agent.submit(JOHN);
      const checks = { pkceCodeVerifier: VERIFIER, expectedState: 'a state', expectedNonce: 'a nonce' };
      await expect(openid.authorizationCodeGrant(config, leftTo, checks)).rejects.toMatchObject({
        error: 'invalid_grant',
      });
      const tokens = await openid.authorizationCodeGrant(config, leftTo, checks, {}, { DPoP });
      const cnf = { jkt: await DPoP.calculateThumbprint() };
      expect(decodeJwt(tokens.access_token)).toMatchObject({ aud: ['orders'], cnf });
      expect(errorIn(await authorize(agent, site.url, client))).toBe('invalid_request');
    },
  );

  test('needs the client’s credentials and grant, in a short body', async () => {
    expect(outcome(await push({}, { auth: [auth[0], 'wrong'] }))).toBe('401 invalid_client');
    expect(outcome(await push({ client_id: auth[0] }, { auth: undefined }))).toBe('401 invalid_client');
    expect(outcome(await push({}, { auth: await site.addClient() }))).toBe('400 invalid_request');
    expect(outcome(await push({ state: ['one', 'two'] }))).toBe('400 invalid_request');
    expect((await push({ state: 'x'.repeat(7000) })).body.error_description).toContain('longer than 7000');
    const inQuery = await send(`${site.url}/oauth/par?${fieldsOf()}`, { method: 'POST', auth });
    expect(inQuery.body.error_description).toContain('may not use the query string');
  });

  test('takes a proof once, and not with another key’s dpop_jkt', async () => {
    const key = await newClientKey();
    const withProof = async () => ({ headers: { dpop: await key.proof('POST', `${site.url}/oauth/par`) } });
    const options = await withProof();
    expect(outcome(await push({}, options))).toBe('201');
    expect((await push({}, options)).body.error_description).toContain('Replay');
    const { thumbprint } = await newClientKey();
    expect((await push({ dpop_jkt: thumbprint }, await withProof())).body.error_description).toContain(
      'does not match',
    );
  });

  test.each(['par', 'device_authorization'])('a page on the client’s own origin may read %s', async (path) => {
    const origin = `https://${path.slice(0, 3)}.example.org`;
    const grants = ['authorization_code', 'device_code'];
    const own = await site.addClient({ ...BROWSER_CLIENT, grants, origins: [origin] });
    const allowed = async (options) =>
      (await send(`${site.url}/oauth/${path}`, { headers: { origin }, ...options })).headers[
        'access-control-allow-origin'
      ];
    expect(await allowed({ method: 'OPTIONS', headers: { origin, 'access-control-request-method': 'POST' } })).toBe(
      origin,
    );
    expect(await allowed({ form: REQUEST, auth: own })).toBe(origin);
    expect(await allowed({ form: REQUEST, auth })).toBeUndefined();
  });

  test('one address can push only so many for public clients, and shuts out nobody else', async () => {
    const open = await site.addClient({ ...BROWSER_CLIENT, public: true });
    const localAddress = '127.0.0.2';
    const count = async () => (await server.store.db('browserRecords').pluck('id')).length;
    const before = await count();
    const answers = await atOnce(ADDRESS_LIMIT + 3, () => push({}, { auth: open, localAddress }));
    expect(tally(answers)).toEqual({ 201: ADDRESS_LIMIT, '429 temporarily_unavailable': 3 });
    expect((await count()) - before).toBe(ADDRESS_LIMIT);
    expect(outcome(await push({}, { localAddress }))).toBe('201');
    expect(outcome(await push({}, { auth: open }))).toBe('201');
  });
});

describe('a request_uri', () => {
  test('is changed by no parameter beside it', async () => {
    const agent = browser();
    const beside = fieldsOf({
      redirect_uri: 'https://evil.example.org/',
      scope: 'write',
      state: 'changed',
      resource: 'payroll',
      prompt: 'none',
      response_type: 'token',
      response_mode: 'fragment',
      code_challenge: 'x'.repeat(43),
    });
    await agent.open(`${urlOf(await push({ audience: 'orders' }))}&${beside}`);
    const back = await agent.submit(JOHN);
    expect([...back.leftTo.searchParams.keys()]).toEqual(['code', 'iss']);
    const { body } = await exchangeCode(site, codeIn(back), { auth });
    expect(decodeJwt(body.access_token)).toMatchObject({ aud: ['orders'], scope: ['openid', 'read'] });
  });

  test('can be reloaded, and gives one code, even to browsers that sign in after it has expired', async () => {
    const url = urlOf(await push());
    const [first, second] = [browser(), browser()];
    for (const agent of [first, first, second]) expect((await agent.open(url)).text).toContain('name="password"');
    await server.travel(10 * MINUTE);
    expect(await browser().open(url)).toMatchObject(UNUSABLE);
    expect((await first.open(first.url)).status).toBe(200);
    expect(codeIn(await first.submit(JOHN))).toBeTruthy();
    expect(await second.submit(JOHN)).toMatchObject(UNUSABLE);
  });

  test('is not another client’s, who learns nothing of it and cannot spend it', async () => {
    const [agent, pushed] = [await signedIn(), await push({ state: 'private' })];
    expect(await agent.open(urlOf(pushed, await site.addClient(BROWSER_CLIENT)))).toMatchObject(UNUSABLE);
    expect(await agent.open(`${urlOf(pushed)}x`)).toMatchObject(UNUSABLE);
    expect(codeIn(await agent.open(urlOf(pushed)))).toBeTruthy();
    expect(await agent.open(urlOf(pushed))).toMatchObject(UNUSABLE);
  });

  test.each([HOUR, -HOUR])('works on a server whose system clock is off by %i ms', async (errorMs) => {
    const [agent, url] = [await signedIn(), urlOf(await push())];
    vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + errorMs, shouldAdvanceTime: true });
    onTestFinished(() => vi.useRealTimers());
    expect(codeIn(await agent.open(url))).toBeTruthy();
  });
});
