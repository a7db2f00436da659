import { createGuard } from '@keyturn/guard';
import { decodeJwt } from 'jose';
import { beforeAll, describe, expect, test } from 'vitest';
import {
  authorize,
  BROWSER_CLIENT,
  codeFor,
  exchangeCode,
  PKCE,
  REDIRECT,
  silently,
  tokensFor,
} from './support/code-flow.js';
import { outcome, send } from './support/http.js';
import { DAY, startWithClock } from './support/in-process.js';
import { beginEnrolment, recoveryCodesOn } from './support/second-factor.js';
import { PASSWORD, Site } from './support/site.js';
import { suiteScope, testScope } from './support/suites.js';
import { UserAgent } from './support/user-agent.js';

const scope = suiteScope();
const NO_PKCE = { code_challenge: '', code_challenge_method: '' };
const JOHN = { username: 'john.doe', password: 'jwtpass' };
let site;
let app;

beforeAll(async () => {
  site = await Site.create(scope);
  await site.startAuth();
  app = await site.addClient(BROWSER_CLIENT);
});

const browser = () => new UserAgent(site.url);
const addClient = (fields) => site.addClient({ ...BROWSER_CLIENT, ...fields });
const userinfo = ({ access_token }) => send(`${site.url}/oauth/userinfo`, { bearer: access_token });

describe('PKCE', () => {
  test('a new client with a secret can do without, as Spring’s @EnableOAuth2Sso does', async () => {
    const auth = await addClient({ pkce: undefined });
    const code = await codeFor(browser(), auth, { ...NO_PKCE, scope: '' });
    expect((await exchangeCode(site, code, { auth, form: { code_verifier: undefined } })).body.scope).toBe(
      'read write',
    );
  });

  test('where it is optional, a challenge is still enforced, and a verifier with no challenge is refused', async () => {
    const [auth, agent] = [await addClient({ pkce: 'optional' }), browser()];
    const withChallenge = await codeFor(agent, auth);
    expect(outcome(await exchangeCode(site, withChallenge, { auth, form: { code_verifier: undefined } }))).toBe(
      '400 invalid_grant',
    );
    expect(outcome(await exchangeCode(site, await codeFor(agent, auth, NO_PKCE), { auth }))).toBe(
      '400 invalid_request',
    );
  });

  test('without it, a client with two redirect URIs must name the right one', async () => {
    const auth = await addClient({ pkce: 'optional', redirectUris: [REDIRECT, `${REDIRECT}2`] });
    const code = await codeFor(browser(), auth, NO_PKCE);
    const exchange = (redirect_uri) =>
      exchangeCode(site, code, { auth, form: { code_verifier: undefined, redirect_uri } }).then(outcome);
    expect(await exchange(undefined)).toBe('400 invalid_request');
    expect(await exchange(`${REDIRECT}2`)).toBe('400 invalid_grant');
    expect(await exchange(REDIRECT)).toBe('200');
  });

  test('a public client always needs it', async () => {
    const auth = await addClient({ public: true, pkce: undefined });
    expect((await authorize(browser(), site.url, auth, NO_PKCE)).leftTo.searchParams.get('error')).toBe(
      'invalid_request',
    );
    expect((await site.admin('PATCH', `/clients/${auth[0]}`, { pkce: 'optional' })).body.error_description).toContain(
      'needs PKCE',
    );
  });
});

describe('redirect URIs', () => {
  const uris = ['com.example.app:/back', 'shopapp://done', 'https://localhost:3000/cb', 'http://intranet.example/cb'];

  test('every kind works beside every other, and so does the password grant', async () => {
    const [auth, agent] = [await addClient({ redirectUris: uris }), browser()];
    expect(outcome(await site.signIn('john.doe', 'jwtpass', { auth }))).toBe('200');
    for (const redirect_uri of uris)
      expect(await tokensFor(agent, site, auth, { redirect_uri })).toHaveProperty('id_token');
  });

  test.each([
    ['http://127.0.0.1/cb', 'http://127.0.0.1:51004/cb', 200],
    ['http://[::1]/cb', 'http://[::1]:51004/cb', 200],
    ['http://localhost/cb', 'http://localhost:51004/cb', 200],
    ['http://127.0.0.1/cb', 'http://127.0.0.1:51004/other', 400],
    ['http://127.0.0.1/cb', 'http://localhost:51004/cb', 400],
    ['http://127.0.0.1/cb', 'http://127.0.0.1:80@evil.example/cb', 400],
    ['http://127.0.0.1/cb', 'http://127.0.0.1:99999/cb', 400],
    ['http://127.0.0.1:3000/cb', 'http://127.0.0.1:3001/cb', 400],
    ['https://app.example.org/cb', 'https://app.example.org:8443/cb', 400],
  ])('with %s registered, %s gets %i', async (registered, redirect_uri, status) => {
    const auth = await addClient({ public: true, redirectUris: [registered] });
    expect((await authorize(browser(), site.url, auth, { redirect_uri })).status).toBe(status);
  });

  test.each([
    'javascript://x/%0aalert(1)',
    'data:/text',
    'file:///etc/passwd',
    'localhost:3000/cb',
    'shopapp://done#x',
  ])('%s is not saved', async (uri) => {
    expect((await site.admin('PATCH', `/clients/${app[0]}`, { postLogoutUris: [uri] })).status).toBe(400);
    expect((await site.admin('PATCH', `/clients/${app[0]}`, { redirectUris: [uri] })).status).toBe(400);
  });

  test('an app with a scheme of its own may choose its port even if it registered one, and is confirmed there', async () => {
    const redirectUris = ['com.example.app:/back', 'http://127.0.0.1:8080/cb'];
    const [auth, agent] = [await addClient({ public: true, firstParty: false, redirectUris }), browser()];
    await tokensFor(agent, site, auth, { redirect_uri: 'http://127.0.0.1:5555/cb' });
    expect(await silently(agent, auth, { redirect_uri: redirectUris[1] })).toBe('interaction_required');
  });

  test('a third-party app that any other on the device could pose as is confirmed each time', async () => {
    const auth = await addClient({
      public: true,
      firstParty: false,
      redirectUris: ['shopapp://done', 'http://127.0.0.1/cb', REDIRECT],
    });
    const agent = browser();
    await codeFor(agent, auth);
    expect(await silently(agent, auth)).toBe('code');
    for (const redirect_uri of ['shopapp://done', 'http://127.0.0.1:51004/cb'])
      expect(await silently(agent, auth, { redirect_uri })).toBe('interaction_required');
  });
});

describe('scopes and claims', () => {
  test('no scope that OpenID Connect defines fails a sign-in or a refresh', async () => {
    const all = 'openid profile email address phone offline_access';
    const tokens = await tokensFor(browser(), site, app, { scope: all });
    expect(tokens).toMatchObject({ scope: 'openid profile email', refresh_token: expect.any(String) });
    expect((await site.refresh(tokens, { auth: app, form: { scope: all } })).body.scope).toBe('openid profile email');
    const byPassword = async (scope) => (await site.tokens('john.doe', 'jwtpass', { form: { scope } })).scope;
    expect(await byPassword(`${all}  read`)).toBe('read');
    expect(await byPassword('offline_access')).toBe('read write');
    expect(await byPassword('openid')).toBe('');
    expect(await byPassword('phone')).toBe('');
    for (const scope of ['phone', 'offline_access'])
      expect((await tokensFor(browser(), site, app, { scope })).scope).toBe('openid');
  });

  test('the ID token and userinfo agree, and discovery names all their claims', async () => {
    const tokens = await tokensFor(browser(), site, app, { scope: 'openid profile email' });
    const { body } = await userinfo(tokens);
    expect(body).toMatchObject({ name: 'John Doe', preferred_username: 'john.doe', email_verified: true });
    const { at_hash, ...claims } = decodeJwt(tokens.id_token);
    expect(claims).toMatchObject({ ...body, acr: 'pwd' });
    const { claims_supported } = (await send(`${site.url}/.well-known/openid-configuration`)).body;
    expect(claims_supported.sort()).toEqual(Object.keys(claims).sort());
  });

  test('an address is unverified until an operator vouches for it, and again when it changes', async () => {
    const registering = { username: 'mallory', email: 'john.doe@example.org', password: PASSWORD };
    await send(`${site.url}/api/user`, { json: { ...registering, emailVerified: true } });
    const tokens = await tokensFor(browser(), site, app, { scope: 'openid email', user: ['mallory', PASSWORD] });
    expect(decodeJwt(tokens.id_token).email_verified).toBe(false);
    await site.cli('users update mallory --email m@example.org --email-verified');
    expect((await userinfo(tokens)).body.email_verified).toBe(true);
    await site.admin('PATCH', '/users/mallory', { email: 'other@example.org' });
    expect((await userinfo(tokens)).body.email_verified).toBe(false);
    expect((await site.admin('PATCH', '/users/mallory', { email: null, emailVerified: true })).status).toBe(400);
  });

  test('acr says whether the second factor was given', async () => {
    const [username, password] = await site.addUser();
    const without = await tokensFor(browser(), site, app, { acr_values: 'mfa', user: [username, password] });
    expect(decodeJwt(without.id_token).acr).toBe('pwd');
    const [otp] = recoveryCodesOn(await (await beginEnrolment(site, [username, password])).confirm());
    const agent = browser();
    await authorize(agent, site.url, app, { scope: 'openid', acr_values: 'mfa' });
    expect((await agent.submit({ username, password })).text).toContain('Second factor');
    const code = (await agent.submit({ otp })).leftTo.searchParams.get('code');
    const { id_token } = (await exchangeCode(site, code, { auth: app })).body;
    expect(decodeJwt(id_token)).toMatchObject({ acr: 'mfa', amr: ['pwd', 'otp', 'mfa'] });
  });
});

describe('a third-party app', () => {
  const account = ({ access_token }, method) =>
    send(`${site.url}/account/sessions`, { method, bearer: access_token }).then(outcome);

  test.each(['spring', 'rfc9068'])(
    'gets identity and no more for openid, at a refresh too (%s)',
    async (tokenProfile) => {
      const auth = await addClient({ firstParty: false, tokenProfile });
      const first = await tokensFor(browser(), site, auth, { scope: 'openid' });
      await site.admin('PATCH', `/clients/${auth[0]}`, { firstParty: true });
      const { body: second } = await site.refresh(first, { auth });
      const guard = createGuard({ issuer: site.url, audience: 'testjwtresourceid' });
      scope.defer(guard.close);
      for (const tokens of [first, second]) {
        const claims = decodeJwt(tokens.access_token);
        expect(Object.keys(claims).sort().join(' ')).toBe('amr aud client_id exp iat iss jti scope sid stamps sub');
        expect((await userinfo(tokens)).body).toEqual({ sub: claims.sub });
        await expect(guard.verify(tokens.access_token)).rejects.toMatchObject({ status: 401 });
        expect(await account(tokens)).toBe('403 access_denied');
      }
    },
  );

  test('gets the API with one of its scopes, but never the account API', async () => {
    const tokens = await tokensFor(browser(), site, await addClient({ firstParty: false }));
    expect(decodeJwt(tokens.access_token)).toMatchObject({
      aud: ['testjwtresourceid'],
      authorities: ['STANDARD_USER'],
    });
    expect(await account(tokens)).toBe('403 access_denied');
    expect(await account(tokens, 'DELETE')).toBe('403 access_denied');
    expect(await account(await tokensFor(browser(), site, app))).toBe('200');
  });
});

describe('prompts and hints', () => {
  test('a second first-party app signs in with prompt=none, and prompt=consent asks even there', async () => {
    const agent = browser();
    await codeFor(agent, app);
    const second = await addClient({ name: 'Shop <&> "Co"' });
    expect(await silently(agent, second)).toBe('code');
    const { text } = await authorize(agent, site.url, second, { prompt: 'consent' });
    expect(text).toContain('<strong>Shop &lt;&amp;> &quot;Co&quot;</strong> asks');
    expect((await agent.submit({ consent: 'allow' })).leftTo.search).toContain('code=');
  });

  test('login_hint fills in the name, as text', async () => {
    const { text } = await authorize(browser(), site.url, app, { login_hint: 'ada"><b>' });
    expect(text).toContain('name="username" value="ada&quot;>&lt;b>"');
  });

  test('select_account offers the signed-in user or another, and with nobody signed in asks once', async () => {
    const agent = browser();
    await authorize(agent, site.url, app, { prompt: 'select_account' });
    expect((await agent.submit(JOHN)).leftTo.search).toContain('code=');
    expect((await authorize(agent, site.url, app, { prompt: 'select_account' })).text).toContain(
      'Continue as john.doe',
    );
    expect((await agent.submit({ account: 'current' })).leftTo.search).toContain('code=');
    await authorize(agent, site.url, app, { prompt: 'select_account' });
    await agent.submit({ account: 'other' });
    await agent.submit({ username: 'admin.admin', password: 'jwtpass' });
    const code = (await agent.submit()).leftTo.searchParams.get('code');
    expect(decodeJwt((await exchangeCode(site, code, { auth: app })).body.access_token).user_name).toBe('admin.admin');
  });

  test('a hint never gets another user’s code, silently or after a sign-in, and a forged one is refused', async () => {
    const [johns, other] = [browser(), browser()];
    const { id_token: id_token_hint } = await tokensFor(johns, site, app);
    await codeFor(other, app, { user: ['admin.admin', 'jwtpass'] });
    expect(await silently(johns, app, { id_token_hint })).toBe('code');
    expect(await silently(other, app, { id_token_hint })).toBe('login_required');
    expect(await silently(johns, app, { id_token_hint, scope: 'read' })).toBe('code');
    expect(await silently(other, app, { id_token_hint, scope: 'read' })).toBe('login_required');
    await authorize(other, site.url, app, { scope: 'openid', id_token_hint });
    const { leftTo } = await other.submit({ username: 'admin.admin', password: 'jwtpass' });
    expect(leftTo.searchParams.get('error')).toBe('login_required');
    expect(await silently(johns, app, { id_token_hint: `${id_token_hint.slice(0, -8)}AAAAAAAA` })).toBe(
      'invalid_request',
    );
  });

  test('hints go on working across a change of algorithm, and discovery lists only what can be had', async () => {
    const own = await Site.create(testScope());
    const server = await startWithClock(own);
    const algorithms = async () =>
      (await send(`${own.url}/.well-known/openid-configuration`)).body.id_token_signing_alg_values_supported;
    const [auth, agent, other] = [await own.addClient(BROWSER_CLIENT), new UserAgent(own.url), new UserAgent(own.url)];
    const { id_token: id_token_hint } = await tokensFor(agent, own, auth);
    expect(await algorithms()).toEqual(['RS256']);
    await own.admin('POST', '/keys/rotate', { alg: 'ES256', now: true });
    expect(await algorithms()).toEqual(['ES256']);
    expect(await silently(agent, auth, { id_token_hint })).toBe('code');
    expect((await agent.open(`${own.url}/oauth/logout?id_token_hint=${id_token_hint}`)).text).toContain(
      'You are signed out',
    );

    await server.travel(DAY);
    await expect.poll(async () => (await send(`${own.url}/.well-known/jwks.json`)).text).not.toContain('"RS256"');
    await codeFor(agent, auth);
    await codeFor(other, auth, { user: ['admin.admin', 'jwtpass'] });
    expect(await silently(agent, auth, { id_token_hint })).toBe('code');
    expect(await silently(other, auth, { id_token_hint })).toBe('login_required');
  });
});

describe('the endpoints', () => {
  test('authorize, userinfo and logout take POST, and a logout may lead to a post-logout URI', async () => {
    const [auth, agent, goodbye] = [await addClient({ postLogoutUris: ['shopapp://bye'] }), browser(), 'shopapp://bye'];
    await agent.open(`${site.url}/oauth/authorize`, {
      client_id: auth[0],
      response_type: 'code',
      scope: 'openid',
      ...PKCE,
    });
    const code = (await agent.submit(JOHN)).leftTo.searchParams.get('code');
    const { access_token, id_token } = (await exchangeCode(site, code, { auth })).body;
    expect(outcome(await send(`${site.url}/oauth/userinfo`, { form: { access_token } }))).toBe('200');
    expect(outcome(await send(`${site.url}/oauth/userinfo`, { form: { access_token }, bearer: access_token }))).toBe(
      '400 invalid_request',
    );
    expect((await authorize(agent, site.url, auth, { redirect_uri: goodbye })).status).toBe(400);
    const { leftTo } = await agent.open(`${site.url}/oauth/logout`, {
      id_token_hint: id_token,
      post_logout_redirect_uri: goodbye,
    });
    expect(leftTo.href).toBe(goodbye);
  });

  test('a client’s origin may read that client’s answers, and not another’s or the admin API’s', async () => {
    const origin = 'capacitor://localhost';
    await site.cli(`clients add hybrid --public --grant password --audience orders --origin ${origin} --name Hybrid`);
    const allowed = ({ headers }) => headers['access-control-allow-origin'];
    const preflight = (path, from = origin) =>
      send(site.url + path, {
        method: 'OPTIONS',
        headers: { origin: from, 'access-control-request-method': 'POST' },
      }).then(allowed);
    expect(await preflight('/oauth/token')).toBe(origin);
    expect(await preflight('/oauth/token', 'https://evil.example')).toBeUndefined();
    expect(await preflight('/admin/users')).toBeUndefined();
    expect(allowed(await send(`${site.url}/.well-known/openid-configuration`, { headers: { origin } }))).toBe(origin);
    expect(allowed(await site.signIn('john.doe', 'wrong', { auth: ['hybrid', ''], headers: { origin } }))).toBe(origin);
    expect(allowed(await site.signIn('john.doe', 'jwtpass', { headers: { origin } }))).toBeUndefined();
    for (const wrong of ['https://app.example.org/', '*', 'null', 'https://*.example.org'])
      expect((await site.admin('PATCH', '/clients/hybrid', { origins: [wrong] })).status).toBe(400);
  });

  test('error_description keeps to the characters of RFC 6749', async () => {
    const answers = [
      await site.signIn('john.doe', 'jwtpass', { form: { scope: 'é"\\' } }),
      await site.signIn('john.doe', 'jwtpass', { auth: undefined }),
      await site.refresh(await site.tokens(), { auth: app }),
      await site.oauth('token', undefined, { json: {} }),
    ];
    const redirected = (await authorize(browser(), site.url, app, { resource: 'https://other.example' })).leftTo;
    for (const text of [
      ...answers.map(({ body }) => body.error_description),
      redirected.searchParams.get('error_description'),
    ])
      expect(text).toMatch(/^[\x20\x21\x23-\x5b\x5d-\x7e]+$/);
  });
});
