import { createServer } from 'node:http';
import { beforeAll, describe, expect, test } from 'vitest';
import { authorize, BROWSER_CLIENT, tokensFor } from './support/code-flow.js';
import { GROUPS, numbered, startDirectory, USERS } from './support/directory.js';
import { outcome, send } from './support/http.js';
import { PASSWORD } from './support/site.js';
import { claimsIn, reasonOf, siteWith } from './support/sources.js';
import { describeWith, suiteScope, testScope } from './support/suites.js';
import { UserAgent } from './support/user-agent.js';

const TOO_MANY = /1001 groups or authorities, and the limit is 1000; .* onlyAuthorities/;
const TOO_LONG = /token would be longer than 8192 characters; .*\(1000\).* opaque .* onlyAuthorities/;

async function authoritiesByOpaqueToken(site, username) {
  const auth = await site.addClient({ tokenProfile: 'opaque' });
  const { access_token: token } = await site.tokens(username, PASSWORD, { auth });
  return (await site.oauth('introspect', { token }, { auth })).body.authorities;
}

describeWith(['slapd', 'openssl'], 'a directory’s groups', () => {
  const scope = suiteScope();
  const ALL = numbered('ROLE_TEAM', 1000).sort();
  let ldap;
  let site;
  const source = (settings) => ({
    type: 'ldap',
    url: ldap.url,
    userDn: `uid={0},${USERS}`,
    groupBase: GROUPS,
    timeout: '30s',
    ...settings,
  });
  const group = (cn, ...member) => [`cn=${cn},${GROUPS}`, { objectClass: 'groupOfNames', cn, member }];

  beforeAll(async () => {
    ldap = await startDirectory(scope);
    for (const uid of ['some', 'many', 'pager', 'more', 'growing']) await ldap.addUser(uid, PASSWORD);
    const teams = numbered('team', 1000);
    await ldap.addGroups(teams.slice(0, 101), ['some', 'many', 'pager', 'more', 'growing']);
    await ldap.addGroups(teams.slice(101), ['many', 'pager', 'more', 'growing']);
    await ldap.addGroup('app (one)', ['more']);
    const echo = ({ headers }, response) => response.end(headers['x-auth-authorities']);
    const upstream = await scope.listen(createServer(echo));
    const apiSettings = { upstream, rules: [{ match: '/**', access: "hasRole('TEAM100')" }] };
    site = await siteWith(scope, [source()], { apiSettings });
  });

  test('101 groups fit into a JWT, and 1,000 into an opaque token, and both pass the gateway', async () => {
    await site.startApi();
    const some = await site.tokens('some', PASSWORD);
    expect((await site.api('/a', some)).text).toBe(numbered('ROLE_TEAM', 101).sort().join());
    const auth = await site.addClient({ tokenProfile: 'opaque' });
    const { body: many } = await site.refresh(await site.tokens('many', PASSWORD, { auth }), { auth });
    expect((await site.api('/a', many)).text).toBe(ALL.join());
  });

  test.each([
    ['many', 'caps all pages together'],
    ['pager', 'lifts its size limit for paging'],
  ])('%s gets 1,000 groups from a server that %s', async (username) => {
    expect(await authoritiesByOpaqueToken(site, username)).toEqual(ALL);
  });

  test.each([
    ['many', TOO_LONG],
    ['more', TOO_MANY],
  ])('%s is told what is too much and the way out, by every route', async (username, message) => {
    const answers = [
      await site.signIn(username, PASSWORD),
      await send(`${site.url}/authenticate`, { json: { username, password: PASSWORD } }),
    ];
    const agent = new UserAgent(site.url);
    await authorize(agent, site.url, await site.addClient(BROWSER_CLIENT));
    for (const answer of [...answers, await agent.submit({ username, password: PASSWORD })])
      expect(answer).toMatchObject({ status: 400, text: expect.stringMatching(message) });
    expect(reasonOf(await site.signIn(username, 'wrong'))).toBe('400 Bad credentials');
  });

  test('the sign-in page lets 1,000 groups through to a client with opaque tokens', async () => {
    const auth = await site.addClient({ ...BROWSER_CLIENT, tokenProfile: 'opaque' });
    const { access_token: token } = await tokensFor(new UserAgent(site.url), site, auth, { user: ['many', PASSWORD] });
    expect((await site.oauth('introspect', { token }, { auth })).body.authorities).toEqual(ALL);
  });

  test('one group too many stops a refresh, and does not end the session', async () => {
    const auth = await site.addClient({ tokenProfile: 'opaque' });
    const tokens = await site.tokens('growing', PASSWORD, { auth });
    await ldap.addGroup('last straw', ['growing']);
    expect(reasonOf(await site.refresh(tokens, { auth }))).toMatch(TOO_MANY);
    await ldap.removeGroup('last straw');
    expect(outcome(await site.refresh(tokens, { auth }))).toBe('200');
  });

  test('onlyAuthorities chooses among more than 1,000', async () => {
    const own = await siteWith(testScope(), [source({ onlyAuthorities: ['role_app (*)', 'ROLE_TEAM7'] })]);
    expect(claimsIn(await own.tokens('more', PASSWORD)).authorities).toEqual(['ROLE_APP (ONE)', 'ROLE_TEAM7']);
  });

  test('a directory that cuts a search short and hides entryDN gives an error, never some of the groups', async () => {
    await ldap.addUser('restricted', PASSWORD);
    await ldap.addGroups(numbered('restricted', 3), ['restricted']);
    expect(reasonOf(await site.signIn('restricted', PASSWORD))).toMatch(/^400 .* size limit; raise it/);
  });

  test('a group whose name cannot be an authority is left out, and the audit log says so once', async () => {
    const long = 'x'.repeat(150);
    await ldap.addUser('odd', PASSWORD);
    await ldap.addGroups([long, 'bell\u0007', 'Größe *(ä)'], ['odd']);
    const comma = { objectClass: 'groupOfNames', cn: 'shop_x,role_admin', member: ldap.dnOf('odd') };
    await ldap.add([`cn=shop_x\\2crole_admin,${GROUPS}`, comma]);
    const { body } = await site.refresh(await site.tokens('odd', PASSWORD));
    expect(claimsIn(body).authorities).toEqual(['ROLE_GRÖSSE *(Ä)']);
    const rows = await site.server.store.db('audit').where({ event: 'user.authority-left-out', subject: 'odd' });
    expect(rows.map(({ detail }) => JSON.parse(detail).authority).sort()).toEqual([
      'ROLE_BELL\u0007',
      'ROLE_SHOP_X,ROLE_ADMIN',
      `ROLE_${long.toUpperCase()}`,
    ]);
  });

  test('nestedGroups follows groups within groups, round a cycle, and not by memberUid', async () => {
    await ldap.addUser('nested', PASSWORD);
    await ldap.add(
      group('inner (1)', ldap.dnOf('nested'), `cn=outer,${GROUPS}`),
      group('middle', `cn=inner (1),${GROUPS}`),
      group('outer', `cn=middle,${GROUPS}`),
      [`cn=posix,${GROUPS}`, { objectClass: 'posixGroup', cn: 'posix', gidNumber: '1', memberUid: 'middle' }],
    );
    expect(claimsIn(await site.tokens('nested', PASSWORD)).authorities).toEqual(['ROLE_INNER (1)']);
    const own = await siteWith(testScope(), [source({ nestedGroups: true })]);
    const { authorities } = claimsIn(await own.tokens('nested', PASSWORD));
    expect(authorities).toEqual(['ROLE_INNER (1)', 'ROLE_MIDDLE', 'ROLE_OUTER']);
    expect(await authoritiesByOpaqueToken(own, 'many')).toEqual(ALL);
  });
});

describe.each(['http', 'custom'])('a source of the type %s', (type) => {
  async function siteGiving(identity, settings) {
    const scope = testScope();
    if (type === 'http') {
      const url = await scope.listen(createServer((_, response) => response.end(JSON.stringify(identity))));
      return siteWith(scope, [{ type, url, ...settings }]);
    }
    const answer = async () => ({ outcome: 'accepted', identity });
    const sources = [{ name: 'own', signIn: answer, lookUp: answer }];
    return siteWith(scope, [{ type, name: 'own', ...settings }], { sources });
  }

  test('may give 1,000 authorities, and no more', async () => {
    const identity = { authorities: numbered('A', 1000) };
    const site = await siteGiving(identity);
    expect(await authoritiesByOpaqueToken(site, 'ada')).toEqual(identity.authorities);
    identity.authorities.push('ONE_MORE');
    expect(reasonOf(await site.signIn('ada', PASSWORD))).toMatch(TOO_MANY);
  });

  test('has its authorities chosen by onlyAuthorities, at a refresh too', async () => {
    const authorities = [...numbered('A', 1500), 'APP_READ', 'APP_ODD ', 'APP_X,ADMIN'];
    const site = await siteGiving({ authorities }, { onlyAuthorities: ['APP_*'] });
    const tokens = await site.tokens('ada', PASSWORD);
    expect(claimsIn(tokens).authorities).toEqual(['APP_READ']);
    expect(claimsIn((await site.refresh(tokens)).body).authorities).toEqual(['APP_READ']);
  });
});
