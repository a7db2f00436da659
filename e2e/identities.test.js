import { decodeJwt } from 'jose';
import { beforeAll, describe, expect, test } from 'vitest';
import { BROWSER_CLIENT, codeFor, exchangeCode } from './support/code-flow.js';
import { startDirectory, USERS } from './support/directory.js';
import { outcome, send } from './support/http.js';
import { startWithClock } from './support/in-process.js';
import { OLD_SECRET, oldRefresh } from './support/old-tokens.js';
import { DEMO_CLIENT, PASSWORD, Site } from './support/site.js';
import { describeWith, suiteScope, testScope } from './support/suites.js';
import { UserAgent } from './support/user-agent.js';

const [BAD, DOWN] = ['400 invalid_grant', '503 temporarily_unavailable'];
const subOf = ({ access_token }) => decodeJwt(access_token).sub;

describeWith(['slapd', 'openssl'], 'a directory’s users', () => {
  const scope = suiteScope();
  let ldap;
  let site;
  let server;

  beforeAll(async () => {
    ldap = await startDirectory(scope);
    const signIn = [{ type: 'ldap', url: ldap.url, userBase: USERS, trustEmail: true }, { type: 'database' }];
    site = await Site.create(scope, { settings: { signIn } });
    await site.cli('keys import-legacy --secret-stdin', { input: OLD_SECRET });
    server = await startWithClock(site);
  });

  async function firstHolder(name) {
    await ldap.addUser(name, PASSWORD);
    await site.tokens(name, PASSWORD);
    await site.admin('PATCH', `/users/${name}`, { admin: true, authorities: ['PAYROLL'] });
    return site.tokens(name, PASSWORD);
  }

  async function reassign(name) {
    await ldap.removeUser(name);
    await ldap.addUser(name, 'the newcomer’s');
  }

  test('a new holder of a name inherits nothing, and the old one’s tokens do not reach them', async () => {
    const old = await firstHolder('pat');
    await reassign('pat');
    const next = await site.tokens('pat', 'the newcomer’s');
    expect(subOf(next)).not.toBe(subOf(old));
    expect((await site.admin('GET', '/users/pat')).body).toMatchObject({ admin: false, authorities: [] });
    expect(outcome(await site.refresh(old))).toBe(BAD);
    expect((await site.oauth('introspect', { token: old.access_token })).body).toEqual({ active: false });
    expect(outcome(await site.refresh(await oldRefresh({ user_name: 'pat', client_id: DEMO_CLIENT[0] })))).toBe(BAD);
  });

  test('the old holder’s refresh is refused before the new one has signed in', async () => {
    const old = await firstHolder('sam');
    await reassign('sam');
    expect(outcome(await site.refresh(old))).toBe(BAD);
  });

  test('a user who was stored with no id is tied at their next refresh', async () => {
    const old = await firstHolder('kim');
    await server.store.db('users').where({ username: 'kim' }).update({ stableId: null });
    expect(outcome(await site.refresh(old))).toBe('200');
    await reassign('kim');
    expect(subOf(await site.tokens('kim', 'the newcomer’s'))).not.toBe(subOf(old));
  });

  test('users tie ties those who are there, and the name of one who has left leads to a new user', async () => {
    const [stays, leaves] = [await firstHolder('ann'), await firstHolder('ben')];
    await server.store.db('users').whereIn('username', ['ann', 'ben']).update({ stableId: null });
    await ldap.removeUser('ben');
    expect(await site.cli('users tie ldap')).toEqual({ tied: 1, notTied: ['ben'] });
    await reassign('ann');
    await ldap.addUser('ben', 'the newcomer’s');
    expect(subOf(await site.tokens('ann', 'the newcomer’s'))).not.toBe(subOf(stays));
    expect(subOf(await site.tokens('ben', 'the newcomer’s'))).not.toBe(subOf(leaves));
  });

  test('a renamed user keeps their sub and authorities, even after their old name was taken', async () => {
    const before = await firstHolder('lee');
    await ldap.renameUser('lee', 'lee.smith');
    await ldap.addUser('lee', 'the newcomer’s');
    await site.tokens('lee', 'the newcomer’s');
    const after = decodeJwt((await site.tokens('lee.smith', PASSWORD)).access_token);
    expect(after).toMatchObject({ sub: subOf(before), user_name: 'lee.smith', authorities: ['PAYROLL'] });
  });

  test('an entry with two names is one user, and using one ends no session of the other', async () => {
    const first = await firstHolder('robert');
    await ldap.setAttribute('robert', 'uid', ['robert', 'bob']);
    expect(subOf(await site.tokens('bob', PASSWORD))).toBe(subOf(first));
    expect(outcome(await site.refresh(first))).toBe('200');
    const squatter = { username: 'bob', email: 'bob@example.org', password: PASSWORD };
    expect((await send(`${site.url}/api/user`, { json: squatter })).status).toBe(409);
  });

  test('after users untie, a rebuilt directory keeps its users', async () => {
    const before = await firstHolder('max');
    await site.cli('users untie ldap');
    await reassign('max');
    expect(subOf(await site.tokens('max', 'the newcomer’s'))).toBe(subOf(before));
  });

  test('with trustEmail, the directory’s address is verified', async () => {
    await firstHolder('eve');
    await ldap.setAttribute('eve', 'mail', 'eve@example.org');
    await site.tokens('eve', PASSWORD);
    expect((await site.admin('GET', '/users/eve')).body).toMatchObject({
      email: 'eve@example.org',
      emailVerified: true,
    });
  });

  test('a server that lacks the source answers 503, and the session and the code go on at another', async () => {
    const tokens = await firstHolder('ray');
    const auth = await site.addClient(BROWSER_CLIENT);
    const code = await codeFor(new UserAgent(site.url), auth, { user: ['ray', PASSWORD] });
    const { url } = await site.startPeer({ env: { KEYTURN_CONFIG: site.write('other.yaml', '{}') } });
    expect(outcome(await site.refresh(tokens, { url }))).toBe(DOWN);
    expect(outcome(await site.signIn('ray', PASSWORD, { url }))).toBe(DOWN);
    expect(outcome(await exchangeCode(site, code, { auth, url }))).toBe(DOWN);
    expect(outcome(await site.refresh(tokens))).toBe('200');
    expect(outcome(await exchangeCode(site, code, { auth }))).toBe('200');
  });
});

describe('a program’s own source', () => {
  test('is followed by its stableId, and signs no tied user in once it stops giving one', async () => {
    const site = await Site.create(testScope());
    const identity = { stableId: 'first' };
    await startWithClock(site, { sources: [{ name: 'own', signIn: async () => ({ outcome: 'accepted', identity }) }] });
    const tokens = await site.tokens('ada', PASSWORD);
    const first = subOf(tokens);
    expect(subOf(await site.tokens('ada@example.org', PASSWORD))).toBe(first);
    expect(outcome(await site.refresh(tokens))).toBe('200');
    identity.stableId = 'second';
    expect(subOf(await site.tokens('ada', PASSWORD))).not.toBe(first);
    identity.stableId = undefined;
    expect(outcome(await site.signIn('ada', PASSWORD))).toBe(DOWN);
  });
});
