import { createRemoteJWKSet, decodeJwt, decodeProtectedHeader, jwtVerify } from 'jose';
import * as openid from 'openid-client';
import { beforeAll, expect, test } from 'vitest';
import { authorize, BROWSER_CLIENT, exchangeCode, PKCE, REDIRECT, VERIFIER } from './support/code-flow.js';
import { atOnce, outcome, tally } from './support/http.js';
import { Site } from './support/site.js';
import { describeOnEachDatabase, suiteScope, testScope } from './support/suites.js';
import { UserAgent } from './support/user-agent.js';

const REFUSED = '400 invalid_grant';
const credentials = ([username, password]) => ({ username, password });

describeOnEachDatabase('the authorization code flow', (database) => {
  const scope = suiteScope();
  let site;
  let servers;
  let auth;

  beforeAll(async () => {
    site = await Site.running(scope, database);
    servers = [site.url, (await site.startPeer()).url];
    auth = await site.addClient(BROWSER_CLIENT);
  });

  async function signedIn({ user = ['john.doe', 'jwtpass'], client = auth, ...parameters } = {}) {
    const agent = new UserAgent(site.url, servers);
    await authorize(agent, site.url, client, parameters);
    const { leftTo } = await agent.submit(credentials(user));
    return { agent, leftTo, code: leftTo?.searchParams.get('code') };
  }
  const exchange = (code, form, options) => exchangeCode(site, code, { auth, form, ...options });

  test('openid-client completes it across two servers and a key rotation', async () => {
    const config = await openid.discovery(new URL(site.url), ...auth, undefined, {
      execute: [openid.allowInsecureRequests, openid.enableNonRepudiationChecks],
    });
    const agent = new UserAgent(site.url, servers);
    await agent.open(
      openid.buildAuthorizationUrl(config, {
        ...PKCE,
        redirect_uri: REDIRECT,
        scope: 'openid email read',
        nonce: 'n',
        state: 's',
        max_age: '600',
      }),
    );
    const { kid } = await site.cli('keys rotate');
    const { leftTo } = await agent.submit(credentials(['john.doe', 'jwtpass']));
    const tokens = await openid.authorizationCodeGrant(config, leftTo, {
      pkceCodeVerifier: VERIFIER,
      expectedNonce: 'n',
      expectedState: 's',
      maxAge: 600,
    });
    expect(decodeProtectedHeader(tokens.id_token).kid).toBe(kid);
    const { sub } = decodeJwt((await site.tokens()).access_token);
    expect(await openid.fetchUserInfo(config, tokens.access_token, tokens.claims().sub)).toEqual({
      sub,
      email: 'john.doe@example.org',
      email_verified: true,
    });
    const refreshed = await openid.refreshTokenGrant(config, tokens.refresh_token);
    expect(outcome(await site.api('/springjwt/cities', refreshed))).toBe('200');

    const loggedOut = await agent.open(
      openid.buildEndSessionUrl(config, { id_token_hint: tokens.id_token, post_logout_redirect_uri: REDIRECT }),
    );
    expect(loggedOut.leftTo.href).toBe(REDIRECT);
    expect(outcome(await site.refresh(refreshed, { auth }))).toBe(REFUSED);
    expect((await authorize(agent, site.url, auth)).text).toContain('name="password"');
  });

  test('its tokens have the claims of the password grant', async () => {
    const { body } = await exchange((await signedIn()).code);
    const byPassword = await site.tokens('john.doe', 'jwtpass', { auth });
    const lasting = ({ access_token }) => ({ ...decodeJwt(access_token), iat: 0, exp: 0, jti: 0, sid: 0 });
    // One more stamp is the browser's, by which signing out reaches the token after a restore.
    const expected = lasting(byPassword);
    expected.stamps.push(expect.stringMatching(/^~[\w-]{16}$/));
    expect([lasting(body), Object.keys(body)]).toEqual([expected, Object.keys(byPassword)]);
  });

  test('an ID token is never an access token, even for an API that is named like the client', async () => {
    const client = await site.addClient({ ...BROWSER_CLIENT, id: 'testjwtresourceid' });
    const { id_token } = (await exchange((await signedIn({ client, scope: 'openid read' })).code, {}, { auth: client }))
      .body;
    await jwtVerify(id_token, createRemoteJWKSet(new URL(`${site.url}/.well-known/jwks.json`)), {
      audience: 'testjwtresourceid',
    });
    expect(
      [
        await site.api('/hello', { access_token: id_token }),
        await site.oauth('userinfo', {}, { auth: undefined, bearer: id_token }),
      ].map(outcome),
    ).toEqual(Array(2).fill('401 invalid_token'));
  });

  test.each([
    ['its user is disabled', ([name]) => site.admin('PATCH', `/users/${name}`, { enabled: false })],
    ['its session is revoked', (_user, { refresh_token }) => site.oauth('revoke', { token: refresh_token }, { auth })],
  ])('userinfo refuses a token once %s', async (_name, act) => {
    const user = await site.addUser();
    const { body: tokens } = await exchange((await signedIn({ user, scope: 'openid read' })).code);
    const userinfo = () => site.oauth('userinfo', {}, { auth: undefined, bearer: tokens.access_token }).then(outcome);
    expect(await userinfo()).toBe('200');
    await act(user, tokens);
    await expect.poll(userinfo).toBe('401 invalid_token');
  });

  test('a code is used once even under a race, and its replay ends the session', async () => {
    const { code } = await signedIn();
    const answers = await atOnce(10, (index) => exchange(code, {}, { url: servers[index % 2] }));
    expect(tally(answers)).toEqual({ 200: 1, [REFUSED]: 9 });
    const { body } = answers.find(({ status }) => status === 200);
    expect(outcome(await site.refresh(body, { auth }))).toBe(REFUSED);
    await expect.poll(() => site.api('/hello', body).then(outcome)).toBe('401 invalid_token');
  });

  test('a code needs its verifier, its redirect URI and its client', async () => {
    const { code } = await signedIn();
    const answers = [
      await exchange(code, { code_verifier: openid.randomPKCECodeVerifier() }),
      await exchange(code, { code_verifier: undefined }),
      await exchange(code, { redirect_uri: `${REDIRECT}/x` }),
      await exchange(code, {}, { auth: await site.addClient(BROWSER_CLIENT) }),
    ];
    expect([answers.map(outcome), outcome(await exchange(code))]).toEqual([Array(4).fill(REFUSED), '200']);
  });

  test('the redirect URI must be exact, S256 is required, and scopes are the client’s', async () => {
    const ask = (parameters) => authorize(new UserAgent(site.url), site.url, auth, parameters);
    for (const redirect_uri of [`${REDIRECT}/`, `${REDIRECT}?x=1`, 'https://evil.example/back'])
      expect((await ask({ redirect_uri })).status).toBe(400);
    const errors = [
      { code_challenge: '', code_challenge_method: '' },
      { code_challenge_method: 'plain' },
      { scope: 'admin' },
      { prompt: 'none' },
    ];
    expect(
      await Promise.all(errors.map(async (parameters) => (await ask(parameters)).leftTo.searchParams.get('error'))),
    ).toEqual(['invalid_request', 'invalid_request', 'invalid_scope', 'login_required']);
  });

  test('the page cannot be framed, and takes no form from elsewhere', async () => {
    const [agent, stranger] = [new UserAgent(site.url), new UserAgent(site.url)];
    const { headers } = await authorize(agent, site.url, auth);
    expect(headers['content-security-policy']).toMatch(/^default-src 'none'(?!.*unsafe).*frame-ancestors 'none'/);
    const fields = credentials(['john.doe', 'jwtpass']);
    expect([
      (await stranger.open(agent.url, fields)).status,
      (await agent.submit({ ...fields, csrf: 'guessed' })).status,
    ]).toEqual([400, 403]);
  });

  test('a client that is not first-party asks, and the user can say no', async () => {
    const client = await site.addClient({ ...BROWSER_CLIENT, firstParty: false });
    for (const [consent, expected] of [
      ['deny', /error=access_denied/],
      ['allow', /code=/],
    ]) {
      const { agent } = await signedIn({ client });
      expect(agent.page.text).toContain('Allow access?');
      expect((await agent.submit({ consent })).leftTo.search).toMatch(expected);
    }
  });

  test.each([
    ['PATCH', '', { enabled: false }],
    ['PUT', '/password', { password: 'a good new one' }],
  ])('%s of the user%s ends the browser sign-in and its unspent code', async (method, path, body) => {
    const user = await site.addUser();
    const { agent, code } = await signedIn({ user });
    expect((await authorize(agent, site.url, auth)).leftTo.search).toContain('code=');
    await site.admin(method, `/users/${user[0]}${path}`, body);
    expect([(await authorize(agent, site.url, auth)).text, outcome(await exchange(code))]).toEqual([
      expect.stringContaining('name="password"'),
      REFUSED,
    ]);
  });

  test('logout with no ID token ends the sessions of that browser', async () => {
    const { agent, code } = await signedIn();
    const [{ body }, other] = [await exchange(code), await site.tokens()];
    await agent.open(`${site.url}/oauth/logout`);
    expect((await agent.submit({ logout: 'yes' })).text).toContain('You are signed out');
    expect([await site.refresh(body, { auth }), await site.refresh(other)].map(outcome)).toEqual([REFUSED, '200']);
  });
});

test('it works behind a proxy that adds https and a path', async () => {
  const issuer = 'https://auth.example.org/uaa';
  const site = await Site.create(testScope(), { env: { KEYTURN_ISSUER: issuer } });
  await site.startAuth();
  const agent = new UserAgent(issuer, [site.url]);
  await authorize(agent, issuer, await site.addClient(BROWSER_CLIENT));
  expect(agent.url.href).toContain(`${issuer}/oauth/sign-in/`);
  const { leftTo } = await agent.submit(credentials(['john.doe', 'jwtpass']));
  expect([leftTo.searchParams.get('iss'), agent.page.headers['set-cookie'].join()]).toEqual([
    issuer,
    expect.stringContaining('secure'),
  ]);
});
