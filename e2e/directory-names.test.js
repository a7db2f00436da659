import { createServer } from 'node:http';
import { beforeAll, describe, expect, test } from 'vitest';
import { GROUPS, startDirectory, USERS } from './support/directory.js';
import { atOnce, outcome, tally } from './support/http.js';
import { oldRefresh } from './support/old-tokens.js';
import { freePort } from './support/processes.js';
import { beginEnrolment } from './support/second-factor.js';
import { DEMO_CLIENT, PASSWORD } from './support/site.js';
import { claimsIn, importOldKey, reasonOf, siteWith } from './support/sources.js';
import { describeWith, suiteScope, testScope } from './support/suites.js';

const BAD = '400 Bad credentials';
const TIE_FIRST = /^400 .*keyturn users tie ldap$/;
const OTHER_PASSWORD = 'someone else’s';
const [UID_FIRST, MAIL_FIRST] = ['(|(uid={0})(mail={0}))', '(|(mail={0})(uid={0}))'];

describeWith(['slapd', 'openssl'], 'a person’s names in a directory', () => {
  const scope = suiteScope();
  let ldap;
  let people = 0;
  const source = (settings) => ({ type: 'ldap', url: ldap.url, userBase: USERS, groupBase: GROUPS, ...settings });

  async function person(password = PASSWORD) {
    const uid = `person-${++people}-x`;
    const mail = `mail-${people}@example.org`;
    await ldap.addUser(uid, password, { mail });
    return { uid, mail };
  }

  beforeAll(async () => {
    ldap = await startDirectory(scope);
    await ldap.addUser('ada', PASSWORD, {
      mail: 'lovelace@example.org',
      cn: 'Ada King',
      employeeType: ['staff', 'Büro'],
    });
  });

  describe.each([UID_FIRST, MAIL_FIRST])('with %s', (userFilter) => {
    const asked = [];
    const first = {
      name: 'first',
      async signIn(username, password) {
        asked.push(username);
        const isOwn = username === 'newcomer' && password === PASSWORD;
        return isOwn ? { outcome: 'accepted', identity: {} } : { outcome: 'unknown-user' };
      },
    };
    let site;

    beforeAll(async () => {
      site = await siteWith(scope, [{ type: 'custom', name: 'first' }, source({ userFilter })], {
        sources: [first],
        settings: { throttleFailures: 4 },
        prepare: importOldKey,
      });
    });

    /** As the first release stored a user: under the filter's first attribute, with no id. */
    async function storedByRelease({ uid, mail }) {
      const tokens = await site.tokens(uid, PASSWORD);
      const username = userFilter === MAIL_FIRST ? mail : uid;
      const { sub } = claimsIn(tokens);
      await site.server.store.db('users').where({ id: sub }).update({ username, nameKey: username, stableId: null });
      return { tokens, account: { sub, user_name: username } };
    }

    test('the address and the name lead to one account, named by uid, whose sessions go on', async () => {
      const { uid, mail } = await person();
      const tokens = await site.tokens(mail, PASSWORD);
      const account = { sub: claimsIn(tokens).sub, user_name: uid };
      for (const name of [uid, mail.toUpperCase()])
        expect(claimsIn(await site.tokens(name, PASSWORD))).toMatchObject(account);
      await ldap.setAttribute(uid, 'mail', `new.${mail}`);
      expect(claimsIn(await site.tokens(`new.${mail}`, PASSWORD))).toMatchObject(account);
      expect(reasonOf(await site.signIn(mail, PASSWORD))).toBe(BAD);
      expect(claimsIn((await site.refresh(tokens)).body)).toMatchObject(account);
    });

    test('an old Spring token that names the address leads to that account', async () => {
      const { uid, mail } = await person();
      const { body } = await site.refresh(await oldRefresh({ user_name: mail, client_id: DEMO_CLIENT[0] }));
      const account = { sub: claimsIn(await site.tokens(uid, PASSWORD)).sub, user_name: uid };
      expect(claimsIn(body)).toMatchObject(account);
      expect(claimsIn((await site.refresh(body)).body)).toMatchObject(account);
    });

    test('such a token, once revoked, does not come back with the next holder of the address', async () => {
      const [leaver, boss] = [await person(), await person()];
      const old = await oldRefresh({ user_name: leaver.mail, client_id: DEMO_CLIENT[0] });
      await site.oauth('revoke', { token: (await site.refresh(old)).body.refresh_token });
      await ldap.removeUser(leaver.uid);
      await ldap.setAttribute(boss.uid, 'mail', [boss.mail, leaver.mail]);
      expect((await site.refresh(old)).body.error_description).toBe('The session has been revoked');
    });

    test.each(['uid', 'mail'])('a user of the first release keeps their account and name, by %s', async (name) => {
      const names = await person();
      const { tokens, account } = await storedByRelease(names);
      expect(claimsIn(await site.tokens(names[name], PASSWORD))).toMatchObject(account);
      expect(claimsIn((await site.refresh(tokens)).body)).toMatchObject(account);
    });

    test.each(['has', 'has never'])(
      'all names of one who %s signed in share one count, which unlock clears',
      async (has) => {
        const { uid, mail } = await person();
        const names = [uid, mail, `b.${mail}`, `c.${mail}`];
        await ldap.setAttribute(uid, 'mail', names.slice(1));
        if (has === 'has') await site.tokens(uid, PASSWORD);
        const answers = await atOnce(12, (index) => site.signIn(names[index % 4], `guess ${index}`));
        expect(tally(answers)).toEqual({ '400 invalid_grant': 4, '429 temporarily_unavailable': 8 });
        await site.server.limits.unlock({ ...site.server.store, actor: 'test' }, uid);
        expect(outcome(await site.signIn(mail, PASSWORD))).toBe('200');
      },
    );

    test('a spelling that only the directory takes for the name is no further guess', async () => {
      const { uid } = await person();
      for (const name of [uid.replace('p', 'ｐ'), uid.replace('x', 'ｘ')])
        expect(reasonOf(await site.signIn(name, PASSWORD))).toBe(BAD);
    });

    test('a password that comes with an account’s alias is shown to no other source', async () => {
      const { uid, mail } = await person();
      await site.tokens(uid, PASSWORD);
      asked.length = 0;
      expect(outcome(await site.signIn(mail, PASSWORD))).toBe('200');
      expect(reasonOf(await site.signIn(mail, 'wrong'))).toBe(BAD);
      expect(asked).toEqual([]);
    });

    test('an address that is set to someone else’s name takes nothing from them', async () => {
      const [impostor, unseen, seen] = [await person(OTHER_PASSWORD), await person(), await person()];
      const { sub } = claimsIn(await site.tokens(impostor.uid, OTHER_PASSWORD));
      const [local] = await site.addUser({ username: `local.${seen.mail}` });
      const addressLike = `uid.${seen.mail}`;
      await ldap.addUser(addressLike, PASSWORD);
      const tokens = await site.tokens(seen.uid, PASSWORD);
      const victims = [unseen.uid, seen.uid, local, addressLike, 'newcomer'];
      await ldap.setAttribute(impostor.uid, 'mail', [...victims, seen.mail]);
      for (const name of victims) {
        expect(reasonOf(await site.signIn(name, OTHER_PASSWORD))).toBe(BAD);
        expect(claimsIn(await site.tokens(name, PASSWORD)).user_name).toBe(name);
      }
      expect(reasonOf(await site.signIn(seen.mail, OTHER_PASSWORD))).toBe(BAD);
      expect(claimsIn(await site.tokens(impostor.uid, OTHER_PASSWORD)).sub).toBe(sub);
      expect(outcome(await site.refresh(tokens))).toBe('200');
    });

    test('an address does not claim an account that has no id yet', async () => {
      const [impostor, owner] = [await person(OTHER_PASSWORD), await person()];
      const { account } = await storedByRelease(owner);
      const boss = `boss-of-${owner.uid}`;
      await site.addUser({ username: boss, password: undefined, source: 'ldap', authorities: ['BOSS'] });
      await ldap.setAttribute(impostor.uid, 'mail', [impostor.mail, account.user_name, boss]);
      for (const name of [boss, account.user_name]) expect(reasonOf(await site.signIn(name, OTHER_PASSWORD))).toBe(BAD);
      await ldap.setAttribute(impostor.uid, 'mail', [impostor.mail, owner.uid, boss]);
      expect(claimsIn(await site.tokens(impostor.mail, OTHER_PASSWORD))).toMatchObject({
        user_name: impostor.uid,
        authorities: [],
      });
    });

    const addUntied = (username, fields) => site.addUser({ username, password: undefined, source: 'ldap', ...fields });
    const tie = async () => (await site.server.chain.tieUsers('ldap')).notTied;

    test('an untied account under an address keeps its second factor, by either name', async () => {
      const { uid, mail } = await person();
      const { db, now } = site.server.store;
      await (await beginEnrolment(site, [uid, PASSWORD], now)).confirm();
      const untie = (username) =>
        db('users').where({ username }).update({ username: mail, nameKey: mail, stableId: null });
      await untie(uid);
      expect(outcome(await site.signIn(mail, PASSWORD))).toBe('400 mfa_required');
      await untie(mail);
      expect(reasonOf(await site.signIn(uid, PASSWORD))).toMatch(
        userFilter === MAIL_FIRST ? /one-time code/ : TIE_FIRST,
      );
      expect(await tie()).not.toContain(mail);
      expect(outcome(await site.signIn(uid, PASSWORD))).toBe('400 mfa_required');
    });

    test('a disabled account under an address stays disabled, beside another one too', async () => {
      const { uid, mail } = await person();
      const [open, closed] = [`a.${mail}`, `b.${mail}`];
      await ldap.setAttribute(uid, 'mail', [open, closed]);
      await addUntied(open);
      await addUntied(closed, { enabled: false });
      expect(reasonOf(await site.signIn(uid, 'wrong'))).toBe(BAD);
      expect(reasonOf(await site.signIn(uid, PASSWORD))).toMatch(TIE_FIRST);
      expect(reasonOf(await site.signIn(closed, PASSWORD))).toBe('400 User is disabled');
      expect(reasonOf(await site.signIn(open, PASSWORD))).toMatch(TIE_FIRST);
      await tie();
      expect(claimsIn(await site.tokens(open, PASSWORD)).user_name).toBe(open);
      expect(reasonOf(await site.signIn(closed, PASSWORD))).toBe('400 User is disabled');
    });

    test('an address that two entries have gives neither its untied account, nor a new one', async () => {
      const [impostor, owner] = [await person(OTHER_PASSWORD), await person()];
      await addUntied(owner.mail, { enabled: false });
      await ldap.setAttribute(impostor.uid, 'mail', owner.mail);
      expect(reasonOf(await site.signIn(impostor.uid, OTHER_PASSWORD))).toMatch(TIE_FIRST);
      expect(reasonOf(await site.signIn(owner.uid, PASSWORD))).toMatch(TIE_FIRST);
    });

    test('someone with an account does not get an untied one by taking its address', async () => {
      const { uid, mail } = await person();
      const left = `left.${mail}`;
      await site.tokens(uid, PASSWORD);
      await addUntied(left, { authorities: ['BOSS'] });
      await ldap.setAttribute(uid, 'mail', left);
      expect(reasonOf(await site.signIn(left, PASSWORD))).toMatch(TIE_FIRST);
      expect(await tie()).toContain(left);
      expect(claimsIn(await site.tokens(left, PASSWORD))).toMatchObject({ user_name: uid, authorities: [] });
    });

    test('an account goes on when someone else copies the address by which it is named', async () => {
      const [impostor, owner] = [await person(OTHER_PASSWORD), await person()];
      const { tokens, account } = await storedByRelease(owner);
      await site.tokens(owner.uid, PASSWORD);
      await ldap.setAttribute(impostor.uid, 'mail', owner.mail);
      expect(claimsIn((await site.refresh(tokens)).body)).toMatchObject(account);
      expect(claimsIn(await site.tokens(account.user_name, PASSWORD))).toMatchObject(account);
    });

    test('an alias is no way into a database user’s account of the same uid', async () => {
      const { uid, mail } = await person(OTHER_PASSWORD);
      await site.addUser({ username: uid });
      expect(reasonOf(await site.signIn(mail, OTHER_PASSWORD))).toBe(BAD);
    });

    test('memberUid is compared with the uid, never with the address', async () => {
      const { uid, mail } = await person();
      const group = (cn, memberUid) => [
        `cn=${cn},${GROUPS}`,
        { objectClass: 'posixGroup', cn, gidNumber: '1', memberUid },
      ];
      await ldap.add(group(`own${people}`, uid), group(`other${people}`, mail));
      expect(claimsIn(await site.tokens(mail, PASSWORD)).authorities).toEqual([`ROLE_OWN${people}`]);
    });
  });

  test.each([
    ['uid={0}', 'ada', 'ada'],
    ['(&\n  (employeeType=B\\c3\\bcro)\n  (uid={0})\n)', 'ada', 'ada'],
    ['(userid={0})', 'ada', 'ada'],
    ['(mail={0})', 'lovelace@example.org', 'lovelace@example.org'],
    ['(mail={0}@example.org)', 'Lovelace', 'lovelace'],
    ['(|(mail={0}@example.org)(uid={0}))', 'lovelace', 'ada'],
    ['(uid:caseExactMatch:={0})', 'ada', 'ada'],
    ['(:caseIgnoreIA5Match:={0})', 'lovelace@example.org', 'ada'],
    ['(mail={0}@*)', 'lovelace', 'ada'],
    ['(&(employeeType=staff)(|(cn={0})(uid={0})))', 'ada king', 'ada'],
  ])('with %j, %s signs in and refreshes as %s', async (userFilter, name, stored) => {
    const site = await siteWith(testScope(), [source({ userFilter })]);
    expect(claimsIn((await site.refresh(await site.tokens(name, PASSWORD))).body).user_name).toBe(stored);
    expect(reasonOf(await site.signIn(name, 'wrong'))).toBe(BAD);
  });

  test('usernameAttribute need not be in the filter, whose other conditions still hold at a refresh', async () => {
    const { uid, mail } = await person();
    await ldap.setAttribute(uid, 'employeeType', 'staff');
    const userFilter = '(&(employeeType=staff)(mail={0}))';
    const site = await siteWith(testScope(), [source({ userFilter, usernameAttribute: 'uid' })]);
    const { body } = await site.refresh(await site.tokens(mail, PASSWORD));
    expect(claimsIn(body).user_name).toBe(uid);
    expect(reasonOf(await site.signIn(uid, PASSWORD))).toBe(BAD);
    await ldap.setAttribute(uid, 'employeeType', 'former');
    expect(outcome(await site.refresh(body))).toBe('400 invalid_grant');
  });

  test('an own name in a later directory comes before an alias in an earlier one', async () => {
    const [impostor, base] = [await person(OTHER_PASSWORD), 'ou=partners,dc=example,dc=org'];
    const entry = { objectClass: 'inetOrgPerson', uid: impostor.mail, cn: 'x', sn: 'x', userPassword: PASSWORD };
    await ldap.add(
      [base, { objectClass: 'organizationalUnit', ou: 'partners' }],
      [`uid=${impostor.mail},${base}`, entry],
    );
    const site = await siteWith(testScope(), [
      source({ userFilter: UID_FIRST }),
      source({ name: 'b', userBase: base }),
    ]);
    await site.tokens(impostor.uid, OTHER_PASSWORD);
    expect(reasonOf(await site.signIn(impostor.mail, OTHER_PASSWORD))).toBe(BAD);
    expect(claimsIn(await site.tokens(impostor.mail, PASSWORD)).user_name).toBe(impostor.mail);
  });

  test('while a directory with aliases is down, a new name’s password is shown to no source', async () => {
    const first = { name: 'first', signIn: async () => ({ outcome: 'accepted', identity: {} }) };
    const down = source({ url: `ldap://127.0.0.1:${await freePort()}`, userFilter: UID_FIRST });
    const site = await siteWith(testScope(), [{ type: 'custom', name: 'first' }, down], { sources: [first] });
    expect(reasonOf(await site.signIn('lovelace@example.org', PASSWORD))).toBe(
      '503 The sign-in source ldap is unavailable',
    );
  });

  test('spellings that reach a bind by DN share the name’s count', async () => {
    await ldap.addUser('a b', PASSWORD);
    const byDn = source({ userBase: undefined, userDn: `uid={0},${USERS}` });
    const site = await siteWith(testScope(), [byDn], { settings: { throttleFailures: 3 } });
    for (const name of ['a  b', 'a   b', 'ａ b']) expect(reasonOf(await site.signIn(name, 'wrong'))).toBe(BAD);
    expect((await site.signIn('a b', PASSWORD)).status).toBe(429);
  });

  test('under a DN pattern, a renamed entry that still lists its old name keeps its account, and can refresh', async () => {
    const site = await siteWith(testScope(), [source({ userBase: undefined, userDn: `uid={0},${USERS}` })]);
    const { uid } = await person();
    const { sub } = claimsIn(await site.tokens(uid, PASSWORD));
    await ldap.renameUser(uid, 'renamed');
    await ldap.setAttribute('renamed', 'uid', [uid, 'renamed']);
    const { body } = await site.refresh(await site.tokens('renamed', PASSWORD));
    expect(claimsIn(body)).toMatchObject({ sub, user_name: 'renamed' });
  });

  test('a referral is not followed: beside the users it is passed over, and in their place it is an outage', async () => {
    let connections = 0;
    const elsewhere = await testScope().listen(createServer().on('connection', () => connections++));
    const [dn, ref] = [`ou=far,${USERS}`, `${elsewhere.replace('http', 'ldap')}/ou=far`];
    await ldap.add([dn, { objectClass: ['referral', 'extensibleObject'], ou: 'far', ref }]);
    const beside = await siteWith(testScope(), [source()]);
    expect(outcome(await beside.signIn('ada', PASSWORD))).toBe('200');
    const referred = await siteWith(testScope(), [source({ userBase: dn })]);
    expect(outcome(await referred.signIn('ada', PASSWORD))).toBe('503 temporarily_unavailable');
    expect((await referred.attempt('doctor')).stdout).toContain('referrals are not followed');
    expect(connections).toBe(0);
  });

  test.each([
    [{ userFilter: '(uid={0})(mail={0})' }, /userFilter under signIn is not an LDAP filter/],
    [{ userBase: undefined, userDn: '{0}' }, /needs a userDn like/],
    [{ userBase: undefined, userDn: 'EXAMPLE\\{0}' }, /needs userBase/],
    [{ groupBase: undefined, nestedGroups: true }, /needs groupBase/],
  ])('a server does not start with %j', async (settings, message) => {
    await expect(siteWith(testScope(), [source(settings)])).rejects.toThrow(message);
  });
});
