import { beforeAll, describe, expect, test } from 'vitest';
import { authorize, BROWSER_CLIENT, codeFor, exchangeCode, REDIRECT, tokensFor } from './support/code-flow.js';
import { atOnce, outcome, send } from './support/http.js';
import { MINUTE, startWithClock } from './support/in-process.js';
import { beginEnrolment, recoveryCodesOn } from './support/second-factor.js';
import { Site } from './support/site.js';
import { describeOnPostgres, suiteScope } from './support/suites.js';
import { UserAgent } from './support/user-agent.js';

const JOHN = { username: 'john.doe', password: 'jwtpass' };
const APP = 'https://app.example.org/';

describeOnPostgres('a form that is sent twice, to two servers', (database) => {
  const scope = suiteScope();
  let site;
  let servers;
  let auth;

  beforeAll(async () => {
    site = await Site.create(scope, database);
    servers = [(await site.startAuth()).url, (await site.startPeer()).url];
    auth = await site.addClient({ ...BROWSER_CLIENT, firstParty: false });
  });

  /** Both clicks leave with the same cookies. The browser goes on with the second's answer alone. */
  const DOUBLE_CLICKS = {
    'at once': (first, second) => Promise.all([first(), second()]),
    'after the first has been answered': async (first, second) => [await first(), await second()],
  };

  describe.each(Object.entries(DOUBLE_CLICKS))('%s', (_name, click) => {
    async function twice(agent, fields) {
      const dropped = Object.assign(new UserAgent(site.url, servers.toReversed()), {
        page: agent.page,
        url: agent.url,
      });
      for (const cookie of agent.cookies) dropped.keepCookie(cookie);
      return click(dropped.filledIn(fields), agent.filledIn(fields));
    }

    test('turns the second factor on once, and shows its codes', async () => {
      const user = await site.addUser();
      const { agent, code } = await beginEnrolment(site, user, Date.now, new UserAgent(site.url, servers));
      const [first, second] = (await twice(agent, { otp: code() })).map(recoveryCodesOn);
      expect(second).toHaveLength(10);
      expect(second).toEqual(first);
      expect(outcome(await site.signIn(...user, { form: { otp: second[0] } }))).toBe('200');
    });

    test('gets through the password, the code and consent, and gives one code', async () => {
      const [username, password] = await site.addUser();
      const [otp] = recoveryCodesOn(await (await beginEnrolment(site, [username, password])).confirm());
      const agent = new UserAgent(site.url, servers);
      await authorize(agent, site.url, auth);
      expect((await twice(agent, { username, password }))[1].text).toContain('One-time code');
      // Five wrong codes would block.
      for (let round = 0; round < 3; round++) expect((await twice(agent, { otp: 'wrong' }))[1].status).toBe(400);
      expect((await twice(agent, { otp }))[1].text).toContain('Allow access?');
      const [first, second] = await twice(agent, { consent: 'allow' });
      expect(second.leftTo.href).toBe(first.leftTo.href);
      expect(outcome(await exchangeCode(site, second.leftTo.searchParams.get('code'), { auth }))).toBe('200');
    });
  });

  test('another browser gets nothing by sending the same form, or by opening its next address', async () => {
    const [agent, other] = [new UserAgent(site.url, servers), new UserAgent(site.url, servers)];
    for (const browser of [agent, other]) await browser.open(`${site.url}/account`);
    Object.assign(other, { page: agent.page });
    const copied = other.filledIn(JOHN);
    expect((await agent.submit(JOHN)).text).toContain('Your account');
    expect((await copied()).status).toBe(403);

    await authorize(agent, site.url, auth);
    const id = agent.url.pathname.split('/').at(-1);
    await agent.submit(JOHN);
    for (const cookie of [`keyturn_resume=${id}`, 'keyturn_resume.sig=guess']) other.keepCookie(cookie);
    expect((await other.open(`${site.url}/oauth/authorize/${id}`)).status).toBe(400);
  });
});

describe('a page that cannot go on', () => {
  const scope = suiteScope();
  const staff = { name: 'staff', signIn: async () => ({ outcome: 'unknown-user' }) };
  let site;
  let server;
  let auth;

  beforeAll(async () => {
    site = await Site.create(scope);
    server = await startWithClock(site, { sources: [staff] });
    auth = await site.addClient({ ...BROWSER_CLIENT, name: 'Wiki' });
  });

  async function atForm(parameters) {
    const agent = new UserAgent(site.url);
    await authorize(agent, site.url, auth, parameters);
    return agent;
  }

  test('leads to the app after Back, and does not blame cookies', async () => {
    const agent = await atForm();
    const page = agent.url;
    await agent.submit(JOHN);
    expect(await agent.open(page)).toMatchObject({ status: 200, text: expect.not.stringContaining('cookie') });
    expect(agent.linkTo('Go to Wiki')).toBe(APP);
    expect(agent.linkTo('Start again')).toBeUndefined();
  });

  test.each([
    ['has expired', (agent) => server.travel(16 * MINUTE).then(() => agent)],
    ['cookies are blocked', () => new UserAgent(site.url)],
  ])('says that it %s, and starts the same request again', async (cause, spoil) => {
    const first = await atForm({ state: 'é & co', scope: 'openid read', resource: 'testjwtresourceid' });
    const agent = await spoil(first);
    expect((await agent.open(first.url)).text).toContain(cause);
    await agent.follow('Start again');
    const { searchParams } = (await agent.submit(JOHN)).leftTo;
    expect(searchParams.get('state')).toBe('é & co');
    expect((await exchangeCode(site, searchParams.get('code'), { auth })).body.scope).toBe('openid read');
  });

  test('keeps the form while a source is down', async () => {
    const agent = await atForm();
    const { signIn } = staff;
    staff.signIn = () => Promise.reject(new Error('down'));
    const answer = await agent.submit({ username: 'ada', password: 'secret' });
    staff.signIn = signIn;
    expect(answer).toMatchObject({ status: 503, text: expect.stringMatching(/staff is unavailable.*value="ada"/) });
    expect((await agent.submit({ ...JOHN, username: 'john.doe ' })).leftTo.search).toContain('code=');
  });

  test('leads to the app’s registered address when its request is wrong, never to the one that it sent', async () => {
    const agent = await atForm({ redirect_uri: 'https://evil.example/' });
    expect(agent.page.status).toBe(400);
    expect(agent.linkTo('Back to Wiki')).toBe(APP);
  });

  test('two tabs can both confirm a sign-out, and Cancel leads back to the app', async () => {
    const agent = new UserAgent(site.url);
    const tokens = await tokensFor(agent, site, auth);
    const tabs = [];
    for (const state of ['one', 'two']) {
      await agent.open(
        `${site.url}/oauth/logout?${new URLSearchParams({ state, client_id: auth[0], post_logout_redirect_uri: REDIRECT })}`,
      );
      tabs.push(agent.filledIn({ logout: 'yes' }));
    }
    expect(agent.linkTo('Cancel')).toBe(APP);
    expect((await tabs[0]()).leftTo.search).toBe('?state=one');
    expect(outcome(await site.refresh(tokens, { auth }))).toBe('400 invalid_grant');
    for (const { leftTo } of await atOnce(2, tabs[1])) expect(leftTo.search).toBe('?state=two');
  });

  test('consent names the user and describes the scopes, and another user gets a cookie of their own', async () => {
    const [agent, [username, password]] = [new UserAgent(site.url), await site.addUser()];
    await codeFor(agent, auth);
    const sessionCookie = () => agent.cookies.find((cookie) => cookie.startsWith('keyturn_session='));
    const third = await site.addClient({ ...BROWSER_CLIENT, firstParty: false, scopes: ['read', 'odd'] });
    const { text } = await authorize(agent, site.url, third, { scope: 'openid read odd' });
    expect(text).toMatch(/signed in as john.doe.*Know who you are.*Read the sample data.*<code>odd/);
    const before = sessionCookie();
    await agent.submit({ account: 'other' });
    await agent.submit(JOHN);
    expect(sessionCookie()).not.toBe(before);
    await agent.submit({ account: 'other' });
    await agent.submit({ username, password });
    expect((await agent.submit()).text).toContain(`signed in as ${username}`);
  });

  test('the enrolment page keeps its key through a reload, a wrong code and a new sign-in', async () => {
    const [username, password] = await site.addUser();
    const { agent, secret, confirm } = await beginEnrolment(site, [username, password], server.store.now);
    expect((await agent.open(agent.url)).text).toContain(secret);
    expect((await confirm('000000')).text).toContain(secret);
    await server.travel(16 * MINUTE);
    expect((await beginEnrolment(site, [username, password], server.store.now, agent)).secret).toBe(secret);
    expect((await beginEnrolment(site, [username, password])).secret).not.toBe(secret);
  });

  test.each([
    '/oauth/authorize?client_id=x',
    '/account?a=b',
    '/oauth/device?a=b',
    '/oauth/logout?a=b',
    '/console/?a=b',
  ])('a browser that opens %s under another name is sent to the issuer’s, once', async (path) => {
    const headers = { host: 'localhost', accept: 'text/html' };
    const { location } = (await send(site.url + path, { headers })).headers;
    expect(location).toBe(`${site.url}${path}&keyturn_moved`);
    expect((await send(location, { headers })).headers.location).not.toBe(location);
  });

  test('the front page is a page, and so is a mistyped address in a browser alone', async () => {
    expect(await send(site.url)).toMatchObject({ status: 200, text: expect.stringContaining('href="/account"') });
    expect((await send(`${site.url}/acount`, { headers: { 'sec-fetch-dest': 'document' } })).text).toContain(
      'href="/account"',
    );
    expect(outcome(await send(`${site.url}/acount`))).toBe('404 not_found');
  });
});
