// Every kind of revocation at a real Keyturn, seen from the guard and from the starter at once.
import { generateKeyPairSync } from 'node:crypto';
import { decodeJwt, decodeProtectedHeader } from 'jose';
import { beforeAll, expect, test } from 'vitest';
import { BROWSER_CLIENT, codeFor, exchangeCode, tokensFor } from '../../e2e/support/code-flow.js';
import { startWithClock } from '../../e2e/support/in-process.js';
import { beginEnrolment } from '../../e2e/support/second-factor.js';
import { Site } from '../../e2e/support/site.js';
import { suiteScope } from '../../e2e/support/suites.js';
import { UserAgent } from '../../e2e/support/user-agent.js';

export function withKeyturn(hosts) {
  const scope = suiteScope();
  let site;
  let server;
  let apis;

  beforeAll(async () => {
    site = await Site.create(scope);
    server = await startWithClock(site);
    const options = { issuer: site.url, audience: 'testjwtresourceid' };
    apis = await Promise.all(hosts.map((host) => host.start(scope, options)));
  });

  async function expectStatus(token, status) {
    for (const api of apis) expect(await api.status(token), api.name).toBe(status);
  }

  async function expectRevoked(token) {
    for (const api of apis) await expect.poll(() => api.status(token), { message: api.name }).toBe(401);
  }

  async function signedIn(fields) {
    const user = await site.addUser({ authorities: ['STANDARD_USER', 'EXTRA'] });
    const auth = await site.addClient({ audiences: ['testjwtresourceid', 'other'], authorities: ['JOB'], ...fields });
    const tokens = await site.tokens(...user, { auth });
    await expectStatus(tokens.access_token, 200);
    return { user, auth, tokens, users: `/users/${user[0]}`, clients: `/clients/${auth[0]}` };
  }

  test.each(['spring', 'rfc9068'])(
    'a %s token gives the name and authorities of its user or client',
    async (tokenProfile) => {
      const { user, auth, tokens } = await signedIn({ tokenProfile });
      const own = (await site.clientToken(auth)).body;
      const scopes = ['SCOPE_read', 'SCOPE_write'];
      for (const api of apis) {
        const authorities = ['EXTRA', ...scopes, 'STANDARD_USER'];
        expect((await api.me(tokens.access_token)).body, api.name).toEqual({ name: user[0], authorities });
        expect((await api.me(own.access_token)).body, api.name).toEqual({
          name: auth[0],
          authorities: ['JOB', ...scopes],
        });
      }
    },
  );

  test('an ID token, a refresh token and a token for userinfo are refused', async () => {
    // A client named as the API gets ID tokens with the API's audience.
    const auth = await site.addClient({ ...BROWSER_CLIENT, id: 'testjwtresourceid' });
    const tokens = await tokensFor(new UserAgent(site.url), site, auth);
    const stranger = await site.addClient({ ...BROWSER_CLIENT, firstParty: false });
    const identity = await tokensFor(new UserAgent(site.url), site, stranger, { scope: 'openid' });
    await expectStatus(tokens.access_token, 200);
    expect(decodeJwt(tokens.id_token).aud).toBe('testjwtresourceid');
    await expectStatus(tokens.id_token, 401);
    expect(decodeJwt(tokens.refresh_token)).toHaveProperty('ati');
    await expectStatus(tokens.refresh_token, 401);
    expect(decodeJwt(identity.access_token).aud).toEqual(['keyturn-userinfo']);
    await expectStatus(identity.access_token, 401);
  });

  test.each(['spring', 'rfc9068'])(
    'an exchanged %s token is its user’s, until the user’s session ends',
    async (tokenProfile) => {
      const user = await site.addUser();
      const tokens = await site.tokens(...user, { auth: await site.addClient({ audiences: ['front'] }) });
      const auth = await site.addClient({ grants: ['token_exchange'], exchangeFrom: ['front'], tokenProfile });
      const form = {
        grant_type: 'urn:ietf:params:oauth:grant-type:token-exchange',
        subject_token: tokens.access_token,
        subject_token_type: 'urn:ietf:params:oauth:token-type:access_token',
        scope: 'read',
      };
      const { access_token: exchanged } = (await site.oauth('token', form, { auth })).body;
      expect(decodeJwt(exchanged).act).toEqual({ sub: auth[0] });
      await expectStatus(tokens.access_token, 401);
      const caller = { name: user[0], authorities: ['SCOPE_read', 'STANDARD_USER'] };
      for (const api of apis) expect((await api.me(exchanged)).body, api.name).toEqual(caller);
      await site.admin('DELETE', `/sessions/${decodeJwt(tokens.access_token).sid}`);
      await expectRevoked(exchanged);
    },
  );

  const revoke = (token, auth) => site.oauth('revoke', { token }, { auth });

  test.each([
    ['revoking the access token', ({ tokens, auth }) => revoke(tokens.access_token, auth)],
    ['revoking the refresh token', ({ tokens, auth }) => revoke(tokens.refresh_token, auth)],
    [
      'reusing a refresh token',
      async ({ tokens, auth }) => {
        await site.refresh((await site.refresh(tokens, { auth })).body, { auth });
        await site.refresh(tokens, { auth });
      },
    ],
    ['ending the session', ({ tokens }) => site.admin('DELETE', `/sessions/${decodeJwt(tokens.access_token).sid}`)],
    ['ending the user’s sessions', ({ users }) => site.admin('DELETE', `${users}/sessions`)],
    ['ending the client’s sessions', ({ auth }) => site.cli(`sessions revoke --client ${auth[0]}`)],
    ['disabling the user', ({ users }) => site.admin('PATCH', users, { enabled: false })],
    ['removing the user', ({ users }) => site.admin('DELETE', users)],
    ['a new password', ({ users }) => site.admin('PUT', `${users}/password`, { password: 'something else entirely' })],
    ['turning on a second factor', async ({ user }) => (await beginEnrolment(site, user)).confirm()],
    ['taking an authority from the user', ({ users }) => site.admin('DELETE', `${users}/authorities/EXTRA`)],
    ['disabling the client', ({ clients }) => site.admin('PATCH', clients, { enabled: false })],
    ['removing the client', ({ clients }) => site.admin('DELETE', clients)],
    ['taking a scope from the client', ({ clients }) => site.admin('PATCH', clients, { scopes: ['read'] })],
    ['taking an audience from the client', ({ clients }) => site.admin('PATCH', clients, { audiences: ['other'] })],
    ['taking an authority from the client', ({ clients }) => site.admin('PATCH', clients, { authorities: [] })],
  ])('%s reaches every API', async (_name, act) => {
    const [session, bystander] = [await signedIn(), (await site.clientToken()).body];
    await act(session);
    await expectRevoked(session.tokens.access_token);
    await expectStatus(bystander.access_token, 200);
  });

  test.each([
    ['replaying the code', ({ code, auth }) => exchangeCode(site, code, { auth })],
    ['signing out', ({ agent, tokens }) => agent.open(`${site.url}/oauth/logout?id_token_hint=${tokens.id_token}`)],
  ])('%s reaches every API', async (_name, act) => {
    const [agent, auth] = [new UserAgent(site.url), await site.addClient(BROWSER_CLIENT)];
    const code = await codeFor(agent, auth);
    const { body: tokens } = await exchangeCode(site, code, { auth });
    await expectStatus(tokens.access_token, 200);
    await act({ agent, auth, code, tokens });
    await expectRevoked(tokens.access_token);
  });

  test('revoking the token of a client that is pinned to the old RSA key reaches every API', async () => {
    const auth = await site.addClient();
    const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
    const pem = site.write('old.pem', privateKey.export({ type: 'pkcs8', format: 'pem' }));
    await site.cli(['keys', 'import-legacy', '--pem', pem, '--pin-client', auth[0]]);
    await server.watcher.sync();
    const [token, usual] = [(await site.clientToken(auth)).body.access_token, (await site.tokens()).access_token];
    expect(decodeProtectedHeader(token).kid).not.toBe(decodeProtectedHeader(usual).kid);
    for (const api of apis) await expect.poll(() => api.status(token), { message: api.name }).toBe(200);
    await revoke(token, auth);
    await expectRevoked(token);
  });

  test('a rotation fails no request, and revoking the old key then refuses only its tokens', async () => {
    const before = (await site.tokens()).access_token;
    await site.admin('POST', '/keys/rotate', { now: true });
    await server.watcher.sync();
    const after = (await site.tokens()).access_token;
    const { kid } = decodeProtectedHeader(before);
    expect(decodeProtectedHeader(after).kid).not.toBe(kid);
    await expectStatus(after, 200);
    await expectStatus(before, 200);
    await site.admin('DELETE', `/keys/${kid}`);
    await expectRevoked(before);
    await expectStatus(after, 200);
  });
}
