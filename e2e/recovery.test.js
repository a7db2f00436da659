import { beforeAll, describe, expect, test } from 'vitest';
import { TABLES } from '../packages/auth-server/dist/storage/migrations.js';
import { BROWSER_CLIENT, silently, tokensFor } from './support/code-flow.js';
import { atOnce, outcome, send, tally } from './support/http.js';
import { DAY, HOUR, MINUTE } from './support/in-process.js';
import { tokenIn } from './support/mail.js';
import { NEW_PASSWORD, newAddress, startMailSite } from './support/mail-site.js';
import { OLD_SECRET, oldRefresh } from './support/old-tokens.js';
import { beginEnrolment } from './support/second-factor.js';
import { DEMO_CLIENT, PASSWORD, Site } from './support/site.js';
import { describeOnEachDatabase, suiteScope, testScope } from './support/suites.js';
import { UserAgent } from './support/user-agent.js';

const DEAD = '400 invalid_token';
const REFUSED = '400 invalid_grant';

describeOnEachDatabase('a forgotten password', (database) => {
  const scope = suiteScope();
  let it;
  let site;

  beforeAll(async () => {
    it = await startMailSite(scope, database);
    ({ site } = it);
  });

  const everythingStored = async () =>
    JSON.stringify(await Promise.all(Object.keys(TABLES).map((table) => it.server.store.db(table))));

  test.each([
    ['name', ({ username }) => ` ${username.toUpperCase()} `],
    ['address', ({ email }) => email.toUpperCase()],
  ])('is reset by a link that is asked for by %s, which ends every session', async (_name, typed) => {
    const person = await it.addPerson();
    const [agent, auth] = [new UserAgent(site.url), await site.addClient(BROWSER_CLIENT)];
    await tokensFor(agent, site, auth, { user: person.user });
    const before = await site.tokens(...person.user);
    const headers = { host: 'evil.example', 'x-forwarded-host': 'evil.example' };
    expect(outcome(await it.post('forgot', { username: typed(person) }, { headers }))).toBe('202');
    const [{ link, html }, ...more] = await it.inbox(person.email);
    expect(more).toEqual([]);
    expect(link).toMatch(new RegExp(`^${site.url}/account/set-password\\?token=[\\w-]{43}$`));
    expect(html).toContain(`href="${link}"`);
    expect(await everythingStored()).not.toContain(tokenIn(link));
    expect(outcome(await site.signIn(...person.user))).toBe('200');

    expect(outcome(await it.reset(tokenIn(link)))).toBe('204');
    expect(outcome(await site.signIn(...person.user))).toBe(REFUSED);
    expect(outcome(await site.signIn(person.username, NEW_PASSWORD))).toBe('200');
    expect(outcome(await site.refresh(before))).toBe(REFUSED);
    expect((await site.oauth('introspect', { token: before.access_token })).body).toEqual({ active: false });
    expect(await silently(agent, auth)).toBe('login_required');
    expect(await it.subjectsAt(person.email)).toEqual(['Your Keyturn password was changed']);
  });

  test('the request does not read the users, so neither its answer nor its time depends on whom it names', async () => {
    const { db } = it.server.store;
    const people = [
      await it.addPerson(),
      await it.addPerson({ enabled: false }),
      await it.addPerson({ emailVerified: false }),
    ];
    // The outbox, which does read them, has to wait.
    const { poll } = it.server.outbox;
    it.server.outbox.poll = async () => {};
    await it.server.outbox.deliverDue();
    await db.schema.renameTable('users', 'away');
    const answers = [];
    for (const username of [...people.map((person) => person.username), 'my secret password'])
      answers.push(await it.post('forgot', { username }));
    await db.schema.renameTable('away', 'users');
    const stored = await everythingStored();
    it.server.outbox.poll = poll;
    expect(new Set(answers.map(({ status, text }) => `${status} ${text}`))).toEqual(new Set(['202 {}']));
    expect(stored).not.toContain('my secret password');
    for (const [at, { email }] of people.entries()) expect((await it.inbox(email)).length).toBe(at === 0 ? 1 : 0);
  });

  test('a link works once, even in a race, and a scanner’s visit or a weak password does not spend it', async () => {
    const person = await it.addPerson();
    const [token, sibling] = [await it.resetToken(person), await it.resetToken(person)];
    for (const method of ['GET', 'HEAD', 'GET'])
      expect((await send(`${site.url}/account/set-password?token=${token}`, { method })).status).toBe(200);
    expect((await it.reset(token, 'short')).body.error_description).toContain('8 characters');
    expect(outcome(await it.post('verify', { token }))).toBe(DEAD);
    expect(tally(await atOnce(4, (at) => it.reset(token, `${NEW_PASSWORD} ${at}`)))).toEqual({ 204: 1, [DEAD]: 3 });
    expect(outcome(await it.reset(sibling))).toBe(DEAD);
  });

  test.each([
    ['an hour passes', () => it.server.travel(61 * MINUTE)],
    ['the password is set', ({ path }) => site.admin('PUT', `${path}/password`, { password: PASSWORD })],
    [
      'the address is changed, and changed back',
      async ({ path, email }) => {
        await site.admin('PATCH', path, { email: newAddress() });
        await site.admin('PATCH', path, { email, emailVerified: true });
      },
    ],
    ['the address is marked unverified', ({ path }) => site.admin('PATCH', path, { emailVerified: false })],
    [
      'the user is disabled, and enabled again',
      async ({ path }) => {
        for (const enabled of [false, true]) await site.admin('PATCH', path, { enabled });
      },
    ],
    [
      'the name passes to someone else',
      async ({ path, username, email }) => {
        await site.admin('DELETE', path);
        await it.addPerson({ username, email });
      },
    ],
  ])('a link dies when %s', async (_name, act) => {
    const person = await it.addPerson();
    const token = await it.resetToken(person);
    await act(person);
    expect(outcome(await it.reset(token))).toBe(DEAD);
  });

  test('a reset lifts the block on passwords, and neither skips the second factor nor buys guesses at it', async () => {
    const person = await it.addPerson();
    const { code, confirm } = await beginEnrolment(site, person.user, it.server.store.now);
    await confirm();
    for (let guess = 0; guess < 5; guess++) await site.signIn(...person.user, { form: { otp: 'guess' } });
    await atOnce(10, () => site.signIn(person.username, 'forgotten'));
    expect((await site.signIn(...person.user)).status).toBe(429);
    const agent = new UserAgent(site.url);
    await agent.open(`${site.url}/account/set-password?token=${await it.resetToken(person)}`);
    expect((await agent.submit({ newPassword: NEW_PASSWORD })).text).toContain('Your password is set');
    expect((await agent.follow('Go to your account')).text).toContain('name="password"');
    expect(outcome(await site.signIn(person.username, NEW_PASSWORD))).toBe('400 mfa_required');
    expect((await site.signIn(person.username, NEW_PASSWORD, { form: { otp: code(30_000) } })).status).toBe(429);
  });

  test('an account gets five links an hour, and whoever asks for more is not told', async () => {
    const { username, email } = await it.addPerson();
    expect(tally(await atOnce(8, (at) => it.post('forgot', { username: at % 2 ? email : username })))).toEqual({
      202: 8,
    });
    expect((await it.inbox(email)).length).toBe(5);
    await it.server.travel(HOUR + MINUTE);
    await it.post('forgot', { username });
    expect((await it.inbox(email)).length).toBe(1);
  });

  test('whoever has used up the limit cannot keep a user from a working link', async () => {
    const { username, email, path } = await it.addPerson();
    await atOnce(5, () => it.post('forgot', { username }));
    await it.inbox(email);
    await site.admin('DELETE', `${path}/sessions`);
    await atOnce(3, () => it.post('forgot', { username }));
    const [{ link }, ...more] = await it.inbox(email);
    expect(more).toEqual([]);
    expect(outcome(await it.reset(tokenIn(link)))).toBe('204');
  });

  test('a dead mail server loses nothing, and uses up none of a link’s time', async () => {
    const [person, careful] = [await it.addPerson(), await it.addPerson()];
    await it.mail.stop();
    for (const { username } of [person, careful]) expect(outcome(await it.post('forgot', { username }))).toBe('202');
    expect(await it.inbox(person.email)).toEqual([]);
    await site.admin('PUT', `${careful.path}/password`, { password: NEW_PASSWORD });
    for (let attempt = 0; attempt < 12; attempt++) {
      await it.server.travel(DAY / 4);
      await it.server.outbox.deliverDue();
    }
    await it.mail.start();
    await it.server.travel(11 * MINUTE);
    expect(outcome(await it.reset(tokenIn((await it.inbox(person.email))[0].link)))).toBe('204');
    // Their link was overtaken by a new password, and is not sent.
    expect(await it.subjectsAt(careful.email)).toEqual(['Your Keyturn password was changed']);
  });

  test('an invitation sets the first password, verifies the address, and is replaced by the next', async () => {
    const [username, email] = [newAddress(), newAddress()];
    const added = await site.admin('POST', '/users', { username, email, invite: true });
    expect(added.body).toMatchObject({ mailedTo: email, link: null, passwordFormat: null });
    const [first] = await it.inbox(email);
    expect(first.text).toContain('for 7 days');
    expect(outcome(await site.signIn(username, ''))).toBe(REFUSED);
    await site.admin('POST', `/users/${username}/invitation`, {});
    const [second] = await it.inbox(email);
    expect(outcome(await it.reset(tokenIn(first.link)))).toBe(DEAD);
    await it.server.travel(6 * DAY);
    expect(outcome(await it.reset(tokenIn(second.link)))).toBe('204');
    expect(outcome(await site.signIn(username, NEW_PASSWORD))).toBe('200');
    expect((await site.admin('GET', `/users/${username}`)).body.emailVerified).toBe(true);
    expect(await it.inbox(email)).toEqual([]);
    expect((await site.admin('POST', `/users/${username}/invitation`, {})).text).toContain('already has a password');
  });

  test('an address that was mistyped in an invitation loses its link, and is not told the right one', async () => {
    const [username, email] = [newAddress(), newAddress()];
    await site.admin('POST', '/users', { username, email, invite: true });
    const [{ link }] = await it.inbox(email);
    expect((await site.attempt(`users update ${username} --email ${newAddress()}`)).stdout).toContain('users invite');
    expect(await it.inbox(email)).toEqual([]);
    expect(outcome(await it.reset(tokenIn(link)))).toBe(DEAD);
  });

  test('a link that an operator hands over verifies no address', async () => {
    const { path, email } = await it.addPerson({ emailVerified: false });
    const { body } = await site.admin('POST', `${path}/password-reset`, {});
    expect(body.mailedTo).toBe(null);
    expect(await it.inbox(email)).toEqual([]);
    expect(outcome(await it.reset(tokenIn(body.link)))).toBe('204');
    expect((await site.admin('GET', path)).body.emailVerified).toBe(false);
  });

  test('a temporary password opens nothing but the way to a new one', async () => {
    const { user, username } = await it.addPerson({ temporary: true });
    const replacing = (new_password, password = user[1]) => site.signIn(username, password, { form: { new_password } });
    expect(outcome(await site.signIn(...user))).toBe('400 password_change_required');
    expect(outcome(await send(`${site.url}/api/token`, { auth: user }))).toBe('401 password_change_required');
    expect(outcome(await replacing(NEW_PASSWORD, 'wrong'))).toBe(REFUSED);
    expect((await replacing('password')).text).toContain('too common');
    expect((await replacing(user[1])).text).toContain('must differ');
    const answers = await atOnce(3, () => replacing(NEW_PASSWORD));
    expect(tally(answers)[200]).toBe(1);
    expect(outcome(await site.refresh(answers.find(({ status }) => status === 200).body))).toBe('200');
    expect(outcome(await site.signIn(...user))).toBe(REFUSED);
    expect((await replacing('yet another one', NEW_PASSWORD)).text).toContain('not temporary');
  });

  test('a temporary password is replaced once in a race, and not for a disabled user', async () => {
    const { user, path } = await it.addPerson({ temporary: true });
    const replace = (at) => site.signIn(...user, { form: { new_password: `${NEW_PASSWORD} ${at}` } });
    await site.admin('PATCH', path, { enabled: false });
    expect(outcome(await replace(9))).toBe(REFUSED);
    await site.admin('PATCH', path, { enabled: true });
    const winners = (await atOnce(4, replace)).flatMap(({ status }, at) => (status === 200 ? [at] : []));
    expect(winners).toHaveLength(1);
    expect(outcome(await site.signIn(user[0], `${NEW_PASSWORD} ${winners[0]}`))).toBe('200');
  });

  test('a temporary password does not skip the second factor, and wastes no code', async () => {
    const { user, path } = await it.addPerson();
    const { code, confirm } = await beginEnrolment(site, user, it.server.store.now);
    await confirm();
    await site.admin('PUT', `${path}/password`, { password: user[1], temporary: true });
    const [otp, new_password] = [code(30_000), NEW_PASSWORD];
    expect(outcome(await site.signIn(...user, { form: { otp } }))).toBe('400 password_change_required');
    expect(outcome(await site.signIn(...user, { form: { new_password } }))).toBe('400 mfa_required');
    expect(outcome(await site.signIn(...user, { form: { new_password, otp: 'wrong' } }))).toBe(REFUSED);
    expect(outcome(await site.signIn(...user, { form: { new_password: 'short', otp } }))).toBe('400 invalid_request');
    expect(outcome(await site.signIn(...user, { form: { new_password, otp } }))).toBe('200');
  });
});

describe('with other settings', () => {
  test('requests are throttled by address, and an outside source’s users are told where to go', async () => {
    const [email, passwordUrl] = [newAddress(), 'https://help.example.org/password'];
    const staff = {
      name: 'staff',
      signIn: async (name) =>
        name === 'ada' ? { outcome: 'accepted', identity: { email } } : { outcome: 'unknown-user' },
    };
    const signIn = [{ type: 'custom', name: 'staff', passwordUrl }, { type: 'database' }];
    const { site, post, inbox } = await startMailSite(testScope(), {
      settings: { signIn, mailRequestsPerHour: 2 },
      sources: [staff],
    });
    await site.tokens('ada', PASSWORD);
    for (const username of ['ada', 'nobody']) expect(outcome(await post('forgot', { username }))).toBe('202');
    expect((await post('forgot', { username: 'anybody' })).status).toBe(429);
    expect(outcome(await post('forgot', { username: 'anybody' }, { localAddress: '127.0.0.2' }))).toBe('202');
    expect(await inbox(email)).toMatchObject([{ link: passwordUrl, text: expect.not.stringContaining('token') }]);
    expect((await new UserAgent(site.url).open(`${site.url}/account/forgot`)).text).toContain(passwordUrl);
    expect((await site.admin('POST', '/users/ada/password-reset', {})).text).toContain('kept in staff');
  });

  test.each([true, false])('with resetByImportedEmail: %s, an imported address gets a link or not', async (isOn) => {
    const it = await startMailSite(testScope(), { settings: { resetByImportedEmail: isOn } });
    const rows = [
      'ada,{noop}old,shared@example.org',
      'bob,{noop}old,shared@example.org',
      'eve,{noop}old,eve@example.org',
    ];
    await it.site.cli([
      'import',
      'spring',
      '--users',
      it.site.write('users.csv', ['username,password,email', ...rows].join('\n')),
    ]);
    await it.site.admin('PATCH', '/users/eve', { email: 'typo@example.org' });
    for (const username of ['shared@example.org', 'eve']) await it.post('forgot', { username });
    expect(await it.inbox('typo@example.org')).toEqual([]);
    const mails = await it.inbox('shared@example.org');
    expect(mails.length).toBe(isOn ? 2 : 0);
    for (const { link } of mails) expect(outcome(await it.reset(tokenIn(link)))).toBe('204');
    const { items } = (await it.site.admin('GET', '/users?search=shared')).body;
    expect(items.filter(({ emailVerified }) => emailVerified).length).toBe(isOn ? 1 : 0);
  });

  test('later imports know a renamed user by their old name, and nobody inherits either name', async () => {
    const { site } = await startMailSite(testScope());
    const load = (...rows) =>
      site.cli([
        'import',
        'spring',
        '--disable-missing',
        '--users',
        site.write('users.csv', ['username,password', ...rows].join('\n')),
      ]);
    await load('alice,{noop}first');
    await site.cli('keys import-legacy --secret-stdin', { input: OLD_SECRET });
    await site.admin('PATCH', '/users/alice', { username: 'asmith' });
    await load('alice,{noop}second', 'asmith,{noop}of another person');
    expect(outcome(await site.signIn('asmith', 'of another person'))).toBe(REFUSED);
    expect(outcome(await site.signIn('asmith', 'second'))).toBe('200');
    await site.addUser({ username: 'alice' });
    expect(outcome(await site.refresh(await oldRefresh({ user_name: 'alice', client_id: DEMO_CLIENT[0] })))).toBe(
      REFUSED,
    );
  });

  test('with no mail, the pages hide what needs it, and the commands print links, which a restore voids', async () => {
    const site = await Site.create(testScope());
    await site.startAuth();
    const reset = (link) =>
      send(`${site.url}/account/reset`, { json: { token: tokenIn(link), newPassword: NEW_PASSWORD } });
    const agent = new UserAgent(site.url);
    expect((await agent.open(`${site.url}/account`)).text).not.toContain('Forgot');
    expect((await send(`${site.url}/account/forgot`, { json: { username: 'john.doe' } })).text).toContain(
      'sends no mail',
    );

    const { stdout } = await site.attempt('users add ada --invite --email ada@example.org --first-name Ada');
    expect(stdout).toContain('No mail is set up');
    expect(outcome(await reset(/^http\S+/m.exec(stdout)[0]))).toBe('204');
    expect((await agent.submit({ username: 'ada', password: NEW_PASSWORD })).text).not.toMatch(
      /manage\/(verify-)?address/,
    );
    expect(await site.cli('users set-password ada --temporary', { input: PASSWORD })).toMatchObject({
      temporaryPassword: true,
    });

    const { link } = await site.cli('users reset-password ada');
    expect((await send(link)).status).toBe(200);
    await site.cli('after-restore');
    expect(outcome(await reset(link))).toBe(DEAD);
  });
});
