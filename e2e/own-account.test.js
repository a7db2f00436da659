import { decodeJwt } from 'jose';
import { TOTP } from 'otpauth';
import { beforeAll, expect, test } from 'vitest';
import { authorize, BROWSER_CLIENT, codeFor, exchangeCode, silently, tokensFor } from './support/code-flow.js';
import { atOnce, outcome, send, tally } from './support/http.js';
import { MINUTE } from './support/in-process.js';
import { tokenIn } from './support/mail.js';
import { NEW_PASSWORD, newAddress, startMailSite } from './support/mail-site.js';
import { OLD_SECRET, oldRefresh } from './support/old-tokens.js';
import { openAccount } from './support/second-factor.js';
import { DEMO_CLIENT, PASSWORD } from './support/site.js';
import { describeOnEachDatabase, suiteScope, testScope } from './support/suites.js';
import { UserAgent } from './support/user-agent.js';

const DEAD = '400 invalid_token';
const REFUSED = '400 invalid_grant';
const FIREFOX = 'Mozilla/5.0 (Windows NT 10.0; Win64; x64; rv:133.0) Gecko/20100101 Firefox/133.0';

describeOnEachDatabase('a user’s own account', (database) => {
  const scope = suiteScope();
  let it;
  let site;

  beforeAll(async () => {
    it = await startMailSite(scope, { ...database, settings: { signInByEmail: true } });
    ({ site } = it);
  });

  async function signedIn(fields) {
    const person = await it.addPerson(fields);
    const tokens = await site.tokens(...person.user);
    const call = (method, path, json, bearer = tokens.access_token) =>
      send(`${site.url}/account/${path}`, { method, json, bearer });
    const profile = async () => (await call('GET', 'profile')).body;
    const askFor = (email, currentPassword = PASSWORD) => call('POST', 'email', { email, currentPassword });
    return { ...person, tokens, call, profile, askFor };
  }

  const verifyAt = async (email) => it.post('verify', { token: tokenIn((await it.inbox(email)).at(-1).link) });

  test('an address is verified by its link, once, and can then be the sign-in name', async () => {
    const { call, profile, email } = await signedIn({ emailVerified: false });
    expect(outcome(await site.signIn(email, PASSWORD))).toBe(REFUSED);
    expect(outcome(await call('POST', 'email/verification'))).toBe('202');
    const [{ link }] = await it.inbox(email);
    expect((await send(link)).status).toBe(200);
    expect(outcome(await it.reset(tokenIn(link)))).toBe(DEAD);
    expect((await profile()).emailVerified).toBe(false);
    expect(tally(await atOnce(3, () => it.post('verify', { token: tokenIn(link) })))).toEqual({ 204: 1, [DEAD]: 2 });
    expect((await profile()).emailVerified).toBe(true);
    expect(outcome(await site.signIn(`${email.toUpperCase()} `, PASSWORD))).toBe('200');
  });

  test('guesses by name and by address share one count', async () => {
    const { username, email } = await it.addPerson();
    await atOnce(10, (at) => site.signIn(at % 2 ? email : username, 'guess'));
    expect((await site.signIn(email, PASSWORD)).status).toBe(429);
  });

  test('addresses are compared as names are, and nobody can sign up under one', async () => {
    const { email } = await it.addPerson({ email: `Élise.${newAddress()}` });
    for (const typed of [email.toLowerCase(), email.normalize('NFD').replace('s', 'ſ')]) {
      expect(outcome(await site.signIn(typed, PASSWORD))).toBe('200');
      expect(
        (
          await site.admin('POST', '/users', {
            username: 'twin',
            password: PASSWORD,
            email: typed,
            emailVerified: true,
          })
        ).status,
      ).toBe(409);
    }
    for (const username of [email, newAddress()]) {
      const answer = await send(`${site.url}/api/user`, {
        json: { username, email: newAddress(), password: PASSWORD },
      });
      expect(answer).toMatchObject({ status: 400, text: expect.stringContaining('cannot have an @') });
    }
  });

  test('an address changes with the password and the last link, and the old one is told', async () => {
    const { askFor, profile, email } = await signedIn();
    const [mistyped, wanted] = [newAddress(), newAddress()];
    expect(outcome(await askFor(wanted, 'wrong'))).toBe(REFUSED);
    await askFor(mistyped);
    const [astray] = await it.inbox(mistyped);
    expect(outcome(await askFor(` ${wanted} `))).toBe('202');
    expect(outcome(await it.post('verify', { token: tokenIn(astray.link) }))).toBe(DEAD);
    expect(await profile()).toMatchObject({ email, pendingEmail: wanted });
    expect(await it.subjectsAt(email)).toEqual(Array(2).fill('Your Keyturn address is about to change'));
    expect(outcome(await verifyAt(wanted))).toBe('204');
    expect(await profile()).toMatchObject({ email: wanted, emailVerified: true, pendingEmail: null });
    expect(await it.inbox(email)).toMatchObject([{ text: expect.stringContaining(`was changed to “${wanted}”`) }]);
  });

  test('an operator’s reset link cancels a change of address', async () => {
    const [person, thief] = [await signedIn(), newAddress()];
    await person.askFor(thief);
    await it.server.outbox.deliverDue();
    await site.admin('POST', `${person.path}/password-reset`, {});
    expect(outcome(await verifyAt(thief))).toBe(DEAD);
  });

  test('a reset cancels a change of address that a thief has asked for', async () => {
    const [person, thief] = [await signedIn(), newAddress()];
    await person.askFor(thief);
    await it.reset(await it.resetToken(person));
    expect(outcome(await verifyAt(thief))).toBe(DEAD);
  });

  test('a verified address belongs to one account, which only its reader learns', async () => {
    const email = newAddress();
    const rivals = [await signedIn(), await signedIn()];
    for (const { askFor } of rivals) expect(outcome(await askFor(email))).toBe('202');
    const answers = await Promise.all(
      (await it.inbox(email)).map(({ link }) => it.post('verify', { token: tokenIn(link) })),
    );
    expect(tally(answers)).toEqual({ 204: 1, '409 conflict': 1 });
    const late = await signedIn();
    expect(outcome(await late.askFor(email))).toBe('202');
    expect(await it.inbox(email)).toMatchObject([
      { subject: 'You already have a Keyturn account', link: `${site.url}/account` },
    ]);
    const vouched = { email: email.toUpperCase(), emailVerified: true };
    expect((await site.admin('PATCH', late.path, vouched)).text).toContain('verified address of another account');
    expect((await site.admin('POST', '/users', { username: 'twin', password: PASSWORD, ...vouched })).status).toBe(409);
    expect((await site.admin('PATCH', late.path, { username: email })).text).toContain('is taken');
  });

  test('a disabled user can use neither their token nor an address link', async () => {
    const { call, path, email } = await signedIn({ emailVerified: false });
    await call('POST', 'email/verification');
    const token = tokenIn((await it.inbox(email)).at(-1).link);
    await site.admin('PATCH', path, { enabled: false });
    expect(outcome(await it.post('verify', { token }))).toBe(DEAD);
    for (const route of ['profile', 'apps']) expect((await call('GET', route)).status).toBe(401);
  });

  test('a user changes their name, and nothing else by that route', async () => {
    const { call } = await signedIn({ firstName: 'Ada', lastName: 'Byron' });
    expect((await call('PATCH', 'profile', { lastName: 'Lovelace ' })).body).toMatchObject({
      firstName: 'Ada',
      lastName: 'Lovelace',
    });
    expect((await call('PATCH', 'profile', { firstName: '' })).body.firstName).toBe(null);
    expect((await call('PATCH', 'profile', { emailVerified: true })).status).toBe(400);
  });

  test('an app turns the second factor on, renews its codes and turns it off, with a notice each time', async () => {
    const { call, user, email } = await signedIn();
    const currentPassword = PASSWORD;
    expect(outcome(await call('POST', 'second-factor', { currentPassword: 'wrong' }))).toBe(REFUSED);
    const { secret, uri, ticket } = (await call('POST', 'second-factor', { currentPassword })).body;
    expect(uri).toContain(secret);
    const otp = new TOTP({ secret }).generate({ timestamp: it.server.store.now() });
    expect((await (await signedIn()).call('POST', 'second-factor/confirm', { ticket, otp })).status).toBe(400);
    const { recoveryCodes: first } = (await call('POST', 'second-factor/confirm', { ticket, otp })).body;
    expect((await call('GET', 'profile')).status).toBe(401);

    const bearer = (await site.tokens(...user, { form: { otp: first[0] } })).access_token;
    expect(outcome(await call('POST', 'recovery-codes', { currentPassword }, bearer))).toBe('400 mfa_required');
    const { recoveryCodes: second } = (await call('POST', 'recovery-codes', { currentPassword, otp: first[1] }, bearer))
      .body;
    expect(outcome(await call('POST', 'second-factor/off', { currentPassword, otp: first[2] }, bearer))).toBe(REFUSED);
    expect(outcome(await call('POST', 'second-factor/off', { currentPassword, otp: second[0] }, bearer))).toBe('204');
    expect(outcome(await site.signIn(...user))).toBe('200');
    expect(await it.subjectsAt(email)).toEqual([
      'A second factor was turned on at Keyturn',
      'You have new Keyturn recovery codes',
      'Your second factor was turned off at Keyturn',
    ]);
  });

  test('sessions show the user’s own device, not the app’s server, and their last use', async () => {
    const { user, call } = await signedIn();
    const browser = new UserAgent(site.url, [site.url], {
      headers: { 'user-agent': FIREFOX },
      localAddress: '127.0.0.2',
    });
    const auth = await site.addClient({ ...BROWSER_CLIENT, name: 'Wiki', refresh: 'reuse' });
    const inWiki = await tokensFor(browser, site, auth, { user });
    await it.server.travel(5 * MINUTE);
    await site.refresh(inWiki, { auth });
    const session = (await call('GET', 'sessions')).body.items.find(({ clientName }) => clientName === 'Wiki');
    expect(session).toMatchObject({ address: '127.0.0.2', userAgent: FIREFOX });
    expect(Date.parse(session.lastUsedAt) - Date.parse(session.createdAt)).toBeGreaterThan(4 * MINUTE);

    const page = await openAccount(site, user);
    expect(page.page.text).toMatch(/Firefox on Windows<\/strong><p>Wiki<\/p><p>From 127.0.0.2. Last used on/);
    const id = /value="([^"]+)" aria-label="Sign out Firefox/.exec(page.page.text)[1];
    await (await openAccount(site, await site.addUser())).submit({ id }, 'end-device');
    expect(outcome(await site.refresh(inWiki, { auth }))).toBe('200');
    expect((await page.submit({}, 'Sign out Firefox')).text).toContain('That device is signed out');
    expect(outcome(await site.refresh(inWiki, { auth }))).toBe(REFUSED);
    expect(await silently(browser, auth)).toBe('login_required');
    expect((await call('GET', 'profile')).status).toBe(200);
  });

  test('withdrawing from an app ends its sessions and codes, and it must ask again', async () => {
    const { user, call } = await signedIn();
    const third = { ...BROWSER_CLIENT, firstParty: false };
    const [agent, auth, other] = [
      new UserAgent(site.url),
      await site.addClient({ ...third, name: 'A' }),
      await site.addClient({ ...third, name: 'B' }),
    ];
    const tokens = await tokensFor(agent, site, auth, { user });
    const code = await codeFor(agent, auth);
    await codeFor(agent, other);
    const apps = async () => (await call('GET', 'apps')).body.items;
    expect(await apps()).toMatchObject([{ clientId: auth[0], scopes: ['openid', 'read'] }, { name: 'B' }]);
    for (const [method, path] of [
      ['GET', 'apps'],
      ['GET', 'profile'],
      ['POST', 'email/verification'],
      ['DELETE', `apps/${other[0]}`],
    ])
      expect((await call(method, path, undefined, tokens.access_token)).status).toBe(403);

    expect(outcome(await call('DELETE', `apps/${auth[0]}`))).toBe('204');
    expect(outcome(await site.refresh(tokens, { auth }))).toBe(REFUSED);
    expect(outcome(await exchangeCode(site, code, { auth }))).toBe(REFUSED);
    expect(await silently(agent, auth)).toBe('consent_required');
    expect(await silently(agent, other)).toBe('code');
    expect(await apps()).toMatchObject([{ name: 'B' }]);
    expect((await call('DELETE', `apps/${auth[0]}`)).status).toBe(404);
  });

  test('the account page lasts 15 minutes, and takes no form from another site, browser or user', async () => {
    const { user, path, profile } = await signedIn();
    const agent = await openAccount(site, user);
    await agent.follow('Change');
    const rename = (fields) => agent.filledIn({ firstName: 'Mallory', ...fields });
    const [forged, foreign, stale, late] = [rename({ csrf: 'a.b' }), rename(), rename({ visit: 'another' }), rename()];
    const csrf = /name="csrf" value="([^"]+)"/.exec((await send(`${site.url}/account`)).text)[1];
    const borrowed = rename({ csrf });
    expect((await forged()).status).toBe(403);
    expect((await borrowed()).status).toBe(403);
    agent.options = { headers: { 'sec-fetch-site': 'same-site' } };
    expect((await foreign()).status).toBe(403);
    agent.options = {};
    expect((await stale()).text).toContain('This page has expired');
    await it.server.travel(16 * MINUTE);
    expect((await late()).text).toContain('This page has expired');
    expect((await profile()).firstName).toBe(null);

    await agent.submit({ username: user[0], password: user[1] });
    await site.admin('PATCH', path, { enabled: false });
    expect((await agent.open(`${site.url}/account`)).text).toContain('name="password"');
  });

  test('a renamed user keeps their id and sessions, and no token keeps the old name', async () => {
    await site.cli('keys import-legacy --secret-stdin', { input: OLD_SECRET });
    const { username, tokens, call } = await signedIn();
    const taken = await site.admin('PATCH', `/users/${username}`, { username: 'JOHN.DOE' });
    expect(taken).toMatchObject({ status: 409, text: expect.stringContaining('is taken') });
    const ofFormerHolder = await oldRefresh({ user_name: 'ada', client_id: DEMO_CLIENT[0] });
    await site.cli(`users update ${username} --rename ada`);
    expect((await call('GET', 'profile')).status).toBe(401);
    const { access_token } = (await site.refresh(tokens)).body;
    expect(decodeJwt(access_token)).toMatchObject({ sub: decodeJwt(tokens.access_token).sub, user_name: 'ada' });
    expect(outcome(await site.signIn(username, PASSWORD))).toBe(REFUSED);
    expect(outcome(await site.refresh(ofFormerHolder))).toBe(REFUSED);
  });

  test('registration keeps the names, says what it ignores, and mails a link', async () => {
    const json = {
      username: 'grace',
      email: newAddress(),
      password: PASSWORD,
      firstName: 'Grace',
      lastName: '',
      admin: true,
    };
    const { body, headers } = await send(`${site.url}/api/user`, { json });
    expect(body).toEqual({ username: 'grace', email: json.email, firstName: 'Grace', authorities: ['STANDARD_USER'] });
    expect(headers['x-ignored-fields']).toBe('admin');
    expect(outcome(await verifyAt(json.email))).toBe('204');
    expect((await site.admin('GET', '/users/grace')).body).toMatchObject({
      firstName: 'Grace',
      emailVerified: true,
      admin: false,
    });
  });

  test('prompt=create shows the sign-up page, also to a browser that is signed in, and ends in a code', async () => {
    const [agent, auth] = [new UserAgent(site.url), await site.addClient(BROWSER_CLIENT)];
    expect((await send(`${site.url}/.well-known/openid-configuration`)).body.prompt_values_supported).toContain(
      'create',
    );
    await codeFor(agent, auth);
    expect((await authorize(agent, site.url, auth, { prompt: 'create' })).text).toContain('signs john.doe out');
    const typed = { username: 'john.doe', email: newAddress(), newPassword: NEW_PASSWORD };
    expect((await agent.submit(typed)).text).toMatch(new RegExp(`is taken.*value="${typed.email}"`));
    await agent.submit({ ...typed, username: 'hedy ' });
    const { body } = await exchangeCode(site, (await agent.submit()).leftTo.searchParams.get('code'), { auth });
    expect(decodeJwt(body.access_token)).toMatchObject({ user_name: 'hedy', authorities: ['STANDARD_USER'] });
  });
});

test('with registration off there is no sign-up, and by default an address is no sign-in name', async () => {
  const { site, addPerson } = await startMailSite(testScope(), { settings: { registration: false } });
  const [agent, auth] = [new UserAgent(site.url), await site.addClient(BROWSER_CLIENT)];
  expect((await authorize(agent, site.url, auth, { prompt: 'create' })).leftTo.searchParams.get('error')).toBe(
    'invalid_request',
  );
  expect((await agent.open(`${site.url}/account?step=create`)).text).not.toContain('Create');
  const typed = { intent: 'create', username: 'ada', email: newAddress(), newPassword: NEW_PASSWORD };
  expect((await agent.submit(typed)).text).toContain('Registration is off');
  expect(outcome(await site.signIn((await addPerson()).email, PASSWORD))).toBe(REFUSED);
});

test('an outside source moves an address among its own users, takes none from another’s, and owns their details', async () => {
  const addresses = { ada: 'shared@example.org', bob: 'shared@example.org', eve: 'john.doe@example.org' };
  const signIn = async (name) =>
    addresses[name]
      ? { outcome: 'accepted', identity: { email: addresses[name], emailVerified: true } }
      : { outcome: 'unknown-user' };
  const { site } = await startMailSite(testScope(), { sources: [{ name: 'staff', signIn }] });
  const verified = {};
  for (const name of Object.keys(addresses)) await site.tokens(name, PASSWORD);
  for (const { username, emailVerified } of (await site.admin('GET', '/users')).body.items)
    verified[username] = emailVerified;
  expect(verified).toMatchObject({ ada: false, bob: true, eve: false, 'john.doe': true });
  const bearer = (await site.tokens('ada', PASSWORD)).access_token;
  const answer = await send(`${site.url}/account/profile`, { method: 'PATCH', json: { firstName: 'Root' }, bearer });
  expect(answer.text).toContain('kept in staff');
  expect((await site.admin('PATCH', '/users/ada', { username: 'root' })).text).toContain('comes from staff');
});
