import { beforeAll, expect, test } from 'vitest';
import { numbered } from './support/directory.js';
import {
  DOMAIN,
  DOMAIN_MANAGER,
  describeWithSamba,
  DOMAIN_PASSWORD as PASSWORD,
  startDomainController,
} from './support/domain-controller.js';
import { outcome } from './support/http.js';
import { DAY } from './support/in-process.js';
import { oldRefresh } from './support/old-tokens.js';
import { DEMO_CLIENT } from './support/site.js';
import { claimsIn, importOldKey, reasonOf, siteWith } from './support/sources.js';
import { suiteScope, testScope } from './support/suites.js';

const BAD = '400 Bad credentials';
const DISABLED = '400 User is disabled';
const fileTime = (ms) => `${BigInt(ms - Date.UTC(1601, 0, 1)) * 10_000n}`;

describeWithSamba('Active Directory, as Samba serves it', () => {
  const scope = suiteScope();
  const sites = {};
  let domain;
  const source = (settings) => ({ type: 'ldap', url: domain.url, caFile: domain.caFile, timeout: '30s', ...settings });

  beforeAll(async () => {
    domain = await startDomainController(scope);
    const shared = { userDn: '{0}@example.org', groupBase: DOMAIN, nestedGroups: true };
    const options = { settings: { throttleFailures: 4 } };
    sites['no manager'] = await siteWith(scope, [source(shared)], { ...options, prepare: importOldKey });
    sites['a manager'] = await siteWith(scope, [source({ ...shared, ...DOMAIN_MANAGER })], options);
    await domain.addUser('ada', { userPrincipalName: 'ada.lovelace@example.org' });
    await domain.addUser('abroad', { userPrincipalName: 'far@example.net' });
    await domain.addGroup('Inner', ['ada']);
    await domain.addGroup('Middle', ['Inner']);
    await domain.addGroup('Outer', ['Middle']);
    await domain.set(domain.dnOf('Inner'), { member: ['ada', 'Outer'].map(domain.dnOf) });
  });

  const eachSetup = test.each(['no manager', 'a manager']);

  eachSetup('with %s, all of a user’s names lead to one account, which has the nested groups', async (setup) => {
    const { sub } = claimsIn(await sites[setup].tokens('ada.lovelace', PASSWORD));
    for (const name of ['ada', 'ADA@example.org', 'ada.lovelace@example.org']) {
      expect(claimsIn(await sites[setup].tokens(name, PASSWORD))).toMatchObject({
        sub,
        user_name: 'ada',
        authorities: ['ROLE_INNER', 'ROLE_MIDDLE', 'ROLE_OUTER'],
      });
    }
    expect(claimsIn(await sites[setup].tokens('far@example.net', PASSWORD)).user_name).toBe('abroad');
    expect(reasonOf(await sites[setup].signIn('ada', 'wrong'))).toBe(BAD);
    expect(reasonOf(await sites[setup].signIn('ada', ''))).toBe(BAD);
    expect(reasonOf(await sites[setup].signIn('ad*', PASSWORD))).toBe(BAD);
  });

  test.each([
    ['a down-level name', { userDn: 'EXAMPLE\\{0}', userBase: DOMAIN }, 'example\\ada', 'ada'],
    ['Spring’s filter', { userDn: '{0}@example.org', userFilter: '(userPrincipalName={0})' }, 'ada.lovelace'],
    [
      'a suffix',
      { userBase: DOMAIN, userFilter: '(userPrincipalName={0}@example.org)', ...DOMAIN_MANAGER },
      'ada.lovelace',
    ],
    ['ambiguous name resolution', { userBase: DOMAIN, userFilter: '(anr={0})', ...DOMAIN_MANAGER }, 'ada'],
  ])('%s signs in and refreshes, with direct groups as Spring names them', async (_, settings, name, stored = name) => {
    const groups = { groupBase: DOMAIN, rolePrefix: '', roleUpperCase: false };
    const site = await siteWith(testScope(), [source({ ...settings, ...groups })]);
    const { body } = await site.refresh(await site.tokens(name, PASSWORD));
    expect(claimsIn(body)).toMatchObject({ user_name: stored, authorities: ['Inner'] });
  });

  test('a principal name that is someone else’s logon name does not lead to their account', async () => {
    await domain.addUser('owner', { userPrincipalName: 'the.owner@example.org' });
    const unicodePwd = Buffer.from('"Another password 2"', 'utf16le');
    await domain.addUser('other', { userPrincipalName: 'owner@example.net', unicodePwd });
    const site = await siteWith(testScope(), [
      source({ userDn: '{0}@example.net', userBase: DOMAIN, userFilter: '(sAMAccountName={0})' }),
    ]);
    expect(reasonOf(await site.signIn('owner', 'Another password 2'))).toBe(BAD);
  });

  test.each([
    ['no manager', ['guessed', 'guessed@example.org', 'guessed @example.org', 'guessed@EXAMPLE']],
    ['a manager', ['watched', 'watched@example.org', 'watched.too', 'watched.too@example.org']],
  ])('with %s, the forms of a name share one count of failures', async (setup, names) => {
    await domain.addUser(names[0], { userPrincipalName: `${names[0]}.too@example.org` });
    for (const name of names) expect(reasonOf(await sites[setup].signIn(name, 'wrong'))).toBe(BAD);
    for (const name of names) expect((await sites[setup].signIn(name, PASSWORD)).status).toBe(429);
  });

  test.each([
    ['disabled', { userAccountControl: '514' }, DISABLED, DISABLED],
    ['expired', { accountExpires: fileTime(Date.now() - DAY) }, DISABLED, DISABLED],
    ['stale', { pwdLastSet: '0' }, '400 User credentials have expired; change the password in the directory', '200'],
    ['offhours', { logonHours: Buffer.alloc(21) }, expect.stringMatching(/^400 .* at this time/), '200'],
    ['expiring', { accountExpires: fileTime(Date.now() + DAY) }, '200', '200'],
    ['lasting', { accountExpires: '0' }, '200', '200'],
  ])(
    'a user who is %s gets the reason, and only a manager sees it at a refresh',
    async (name, values, atSignIn, atRefresh) => {
      const told = (answer) => (answer.status === 200 ? '200' : reasonOf(answer));
      await domain.addUser(name);
      const managed = await sites['a manager'].tokens(name, PASSWORD);
      const unmanaged = await sites['no manager'].tokens(name, PASSWORD);
      await domain.set(domain.dnOf(name), values);
      for (const site of Object.values(sites)) {
        expect(told(await site.signIn(name, PASSWORD))).toEqual(atSignIn);
        expect(reasonOf(await site.signIn(name, 'wrong'))).toBe(BAD);
      }
      expect(told(await sites['a manager'].refresh(managed))).toBe(atRefresh);
      expect(outcome(await sites['no manager'].refresh(unmanaged))).toBe('200');
    },
  );

  test('a user whom the domain has locked out is told so, and keeps their session', async () => {
    await domain.addUser('locked');
    const tokens = await sites['a manager'].tokens('locked', PASSWORD);
    await domain.set(DOMAIN, { lockoutThreshold: '1' });
    await sites['a manager'].signIn('locked', 'wrong');
    await domain.set(DOMAIN, { lockoutThreshold: '0' });
    for (const site of Object.values(sites))
      expect(reasonOf(await site.signIn('locked', PASSWORD))).toBe('400 User account is locked');
    expect(outcome(await sites['a manager'].refresh(tokens))).toBe('200');
  });

  test('with no manager, an old Spring token leads to a user who was added, under either form of the name', async () => {
    const site = sites['no manager'];
    const old = (user_name) => oldRefresh({ user_name, client_id: DEMO_CLIENT[0] });
    expect(outcome(await site.refresh(await old('mover')))).toBe('400 invalid_grant');
    await site.addUser({ username: 'mover', password: undefined, source: 'ldap' });
    for (const name of ['mover', 'mover@example.org'])
      expect(claimsIn((await site.refresh(await old(name))).body).user_name).toBe('mover');
  });

  test('doctor passes a domain that has no manager', async () => {
    expect(await sites['no manager'].cli('doctor')).toContainEqual(
      expect.objectContaining({ check: 'ldap', status: 'ok' }),
    );
  });

  test('a user in 1,000 groups gets them all', async () => {
    await domain.addUser('joiner');
    for (const name of numbered('g', 1000)) await domain.addGroup(name, ['joiner']);
    const site = sites['no manager'];
    const auth = await site.addClient({ tokenProfile: 'opaque' });
    const { access_token: token } = await site.tokens('joiner', PASSWORD, { auth });
    expect((await site.oauth('introspect', { token }, { auth })).body.authorities).toEqual(
      numbered('ROLE_G', 1000).sort(),
    );
  });
});
