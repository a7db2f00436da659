import { decodeJwt } from 'jose';
import { beforeAll, describe, expect, test } from 'vitest';
import { authorize, BROWSER_CLIENT, silently, tokensFor } from './support/code-flow.js';
import { outcome, send } from './support/http.js';
import { DAY, startWithClock } from './support/in-process.js';
import { OLD_SECRET, oldRefresh } from './support/old-tokens.js';
import { Site } from './support/site.js';
import { describeOnEachDatabase, suiteScope } from './support/suites.js';
import { UserAgent } from './support/user-agent.js';

describeOnEachDatabase('a client that keeps the old server’s refresh tokens', (database) => {
  const scope = suiteScope();
  let site;
  let server;
  beforeAll(async () => {
    site = await Site.create(scope, database);
    server = await startWithClock(site);
    await site.cli('keys import-legacy --secret-stdin', { input: OLD_SECRET });
  });

  async function oldSession(fields) {
    const auth = await site.addClient({ refresh: 'reuse', keepLegacyRefresh: true, refreshTtl: '1d', ...fields });
    const [username] = await site.addUser();
    const exp = Math.floor((server.store.now() + 5 * DAY) / 1000);
    const old = await oldRefresh({ client_id: auth[0], user_name: username, exp });
    const update = async (patch) => {
      await site.admin('PATCH', `/clients/${auth[0]}`, patch);
      await server.watcher.sync();
    };
    return { auth, username, old, update, refresh: (tokens = old) => site.refresh(tokens, { auth }) };
  }

  test('gets the same token back for as long as it lasts, past the client’s own lifetimes', async () => {
    const { old, refresh } = await oldSession({ sessionTtl: '2d' });
    expect((await refresh()).body.refresh_token).toBe(old.refresh_token);
    await server.travel(4 * DAY);
    expect((await refresh()).body.refresh_token).toBe(old.refresh_token);
    await server.travel(2 * DAY);
    expect(outcome(await refresh())).toBe('400 invalid_grant');
  });

  test('it can be turned on for a session that has begun, and off again with nobody signed out', async () => {
    const { old, refresh, update } = await oldSession({ keepLegacyRefresh: undefined });
    expect((await refresh()).body.refresh_token).not.toBe(old.refresh_token);
    await update({ keepLegacyRefresh: true });
    expect((await refresh()).body.refresh_token).toBe(old.refresh_token);
    await server.travel(2 * DAY);
    await update({ keepLegacyRefresh: false });
    const { body: own } = await refresh();
    expect(decodeJwt(own.refresh_token).iss).toBe(site.url);
    expect(decodeJwt(own.refresh_token).exp * 1000).toBeLessThan(server.store.now() + DAY + 5000);
    expect(outcome(await refresh(own))).toBe('200');
  });

  test.each([
    ['the token', ({ auth, old }) => site.oauth('revoke', { token: old.refresh_token }, { auth })],
    ['the session', (_, sid) => site.admin('DELETE', `/sessions/${sid}`)],
    ['the user’s sessions', ({ username }) => site.admin('DELETE', `/users/${username}/sessions`)],
  ])('revoking %s ends it', async (_, revoke) => {
    const session = await oldSession();
    const { access_token: token } = (await session.refresh()).body;
    await revoke(session, decodeJwt(token).sid);
    expect(outcome(await session.refresh())).toBe('400 invalid_grant');
    expect((await site.oauth('introspect', { token }, { auth: session.auth })).body.active).toBe(false);
  });

  test('it needs the policy reuse', async () => {
    const { auth } = await oldSession();
    const { body } = await site.admin('PATCH', `/clients/${auth[0]}`, { refresh: 'rotate' });
    expect(body.error_description).toContain('needs the refresh policy reuse');
  });
});

describe('a client that may ask for any scope', () => {
  const scope = suiteScope();
  const ANY = { anyScope: true, scopes: [] };
  const MANY = Array.from({ length: 107 }, (_, index) => `s${index}`).join(' ');
  let site;
  let server;
  beforeAll(async () => {
    site = await Site.create(scope, { settings: { logins: { '/login': 'plain' } } });
    server = await startWithClock(site);
  });
  const clientToken = (auth, scope) => site.oauth('token', { grant_type: 'client_credentials', scope }, { auth });

  test('gets what it asks for, and a refresh can only narrow that', async () => {
    const auth = await site.addClient(ANY);
    expect((await clientToken(auth, 'a b:c')).body.scope).toBe('a b:c');
    const tokens = await site.tokens('john.doe', 'jwtpass', { auth, form: { scope: 'a b' } });
    expect(decodeJwt(tokens.access_token).scope).toEqual(['a', 'b']);
    expect(outcome(await site.refresh(tokens, { auth, form: { scope: 'c' } }))).toBe('400 invalid_scope');
    expect((await site.refresh(tokens, { auth, form: { scope: 'b' } })).body.scope).toBe('b');
  });

  test('with no scope, as at a plain login, it gets those that are listed', async () => {
    expect((await clientToken(await site.addClient(ANY))).body.scope).toBe('');
    await site.addClient({ ...ANY, id: 'plain', scopes: ['read'] });
    const { body } = await send(`${site.url}/login`, { json: { username: 'john.doe', password: 'jwtpass' } });
    expect(decodeJwt(body.token).scope).toEqual(['read']);
  });

  test('never gets an unlisted keyturn: scope, a malformed one, or too many, even for an administrator', async () => {
    const grants = [...BROWSER_CLIENT.grants, 'client_credentials'];
    const audiences = ['keyturn-admin'];
    const auth = await site.addClient({ ...BROWSER_CLIENT, ...ANY, grants, audiences, scopes: ['keyturn:read'] });
    const spellings = ['keyturn:write', 'KeyTurn:write', 'a,keyturn:write', 'keyturn%3Awrite', 'a\tkeyturn:write'];
    for (const scope of [...spellings, 'ｋeyturn:write', 'a"b', 'x'.repeat(129), MANY]) {
      expect(outcome(await clientToken(auth, scope)), scope).toBe('400 invalid_scope');
      const signedIn = await site.signIn('super.admin', 'jwtpass', { auth, form: { scope } });
      expect(outcome(signedIn), scope).toBe('400 invalid_scope');
      expect(await silently(new UserAgent(site.url), auth, { scope }), scope).toBe('invalid_scope');
    }
    expect((await clientToken(auth, 'keyturn:read a')).body.scope).toBe('keyturn:read a');
  });

  test('in a browser, the user consents to each new scope', async () => {
    const auth = await site.addClient({ ...BROWSER_CLIENT, ...ANY, firstParty: false });
    const agent = new UserAgent(site.url);
    const tokens = await tokensFor(agent, site, auth, { scope: 'openid orders' });
    expect(tokens.scope).toBe('openid orders');
    expect((await site.refresh(tokens, { auth })).body.scope).toBe('openid orders');
    expect(await silently(agent, auth, { scope: 'orders' })).toBe('code');
    expect((await authorize(agent, site.url, auth, { scope: 'orders bills' })).text).toContain('<code>bills</code>');
    expect(await silently(agent, auth, { scope: '' })).toBe('invalid_scope');
  });

  test('the record of consent does not grow with every request', async () => {
    const auth = await site.addClient({ ...BROWSER_CLIENT, ...ANY });
    const agent = new UserAgent(site.url);
    for (const round of 'abcde') {
      const scope = Array.from({ length: 100 }, (_, index) => `${round}-${index}`).join(' ');
      expect((await tokensFor(agent, site, auth, { scope })).scope).toBe(scope);
    }
    const consents = await server.store.db('browserRecords').whereLike('id', 'Grant:%').pluck('payload');
    expect(consents.join()).toContain('e-99');
    expect(consents.join()).not.toContain('a-99');
  });

  test('the command turns it off, which voids its tokens and narrows its sessions', async () => {
    const auth = await site.addClient({ anyScope: true, scopes: ['read'] });
    const tokens = await site.tokens('john.doe', 'jwtpass', { auth, form: { scope: 'read other' } });
    const updated = await site.cli(`clients update ${auth[0]} --no-any-scope --refresh reuse --keep-legacy-refresh`);
    expect(updated).toMatchObject({ anyScope: false, keepLegacyRefresh: true });
    await server.watcher.sync();
    expect((await site.oauth('introspect', { token: tokens.access_token }, { auth })).body.active).toBe(false);
    expect((await site.refresh(tokens, { auth })).body.scope).toBe('read');
    expect(outcome(await clientToken(auth, 'other'))).toBe('400 invalid_scope');
  });
});
