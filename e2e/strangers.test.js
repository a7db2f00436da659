import { randomBytes } from 'node:crypto';
import { beforeAll, expect, test } from 'vitest';
import { TABLES } from '../packages/auth-server/dist/storage/migrations.js';
import { authorize, BROWSER_CLIENT, REDIRECT, tokensFor } from './support/code-flow.js';
import { atOnce, outcome, send } from './support/http.js';
import { MINUTE, startWithClock } from './support/in-process.js';
import { Site } from './support/site.js';
import { describeOnEachDatabase, suiteScope } from './support/suites.js';
import { UserAgent } from './support/user-agent.js';

const JOHN = { username: 'john.doe', password: 'jwtpass' };
const ADDRESS_FAILURES = 10;
const randomText = (length) => randomBytes(length).toString('base64url').slice(0, length);

describeOnEachDatabase('what someone with no credentials can have stored', (database) => {
  const scope = suiteScope();
  let site;
  let server;
  let auth;

  beforeAll(async () => {
    site = await Site.create(scope, { ...database, settings: { throttleAddressFailures: ADDRESS_FAILURES } });
    server = await startWithClock(site);
    auth = await site.addClient(BROWSER_CLIENT);
  });

  const logOut = (agent, parameters) => agent.open(`${site.url}/oauth/logout?${new URLSearchParams(parameters)}`);

  /** The rows that `act` adds, by table. */
  async function addedBy(act) {
    const read = async () => {
      await Promise.all([server.log.flush(), server.activity.flush()]);
      return Promise.all(Object.keys(TABLES).map((table) => server.store.db(table)));
    };
    const before = await read();
    await act();
    const added = (await read()).map((rows, at) => {
      const [table, key] = Object.entries(TABLES)[at];
      return [table, rows.filter((row) => !before[at].some((old) => old[key] === row[key]))];
    });
    return Object.fromEntries(added.filter(([, rows]) => rows.length > 0));
  }

  async function atForm(parameters) {
    const agent = new UserAgent(site.url);
    await authorize(agent, site.url, auth, parameters);
    return agent;
  }

  test('the pages store nothing', async () => {
    const state = randomText(2000);
    const added = await addedBy(async () => {
      const agent = await atForm({ state });
      await logOut(agent, { state });
      await logOut(agent, { state, client_id: auth[0], post_logout_redirect_uri: REDIRECT });
      agent.keepCookie(`keyturn_browser=${randomText(36)}`);
      await logOut(agent, { state });
      // With the cookie of a session that is not stored.
      for (const prompt of ['none', 'login', 'consent', 'select_account'])
        await authorize(agent, site.url, auth, { state, prompt });
      await agent.submit({ account: 'other' });
      await agent.submit({ account: 'current', consent: 'allow' });
      await agent.open(`${site.url}/account`);
      const csrf = /name="csrf" value="([^"]+)"/.exec(agent.page.text)[1];
      for (const path of ['account/manage/end-all', 'account/set-password?token=guess', 'oauth/logout/yes'])
        await agent.open(`${site.url}/${path}`, { csrf });
    });
    // The last form counts as a wrong password.
    expect({ ...added, throttles: undefined, audit: undefined }).toEqual({});
  });

  test('a long state comes back whole, after a wrong password too', async () => {
    const state = `${randomText(6000)} é&=`;
    const agent = await atForm({ state, login_hint: JOHN.username });
    expect(agent.page.text).toContain(`value="${JOHN.username}"`);
    expect((await agent.submit({ ...JOHN, password: 'wrong' })).status).toBe(400);
    expect((await agent.submit(JOHN)).leftTo.searchParams.get('state')).toBe(state);
  });

  test('with a state of 2 kB, the headers fit the 4 kB that nginx reads of an answer', async () => {
    const agent = await atForm();
    const query = new URLSearchParams({
      client_id: auth[0],
      response_type: 'code',
      redirect_uri: REDIRECT,
      scope: 'openid profile email read',
      state: randomText(2048),
      nonce: randomText(43),
      code_challenge: randomText(43),
      code_challenge_method: 'S256',
    });
    const { headers } = await send(`${agent.issuer}/oauth/authorize?${query}`);
    expect(headers.location).toContain('/oauth/sign-in/');
    const lines = Object.entries(headers).flatMap(([name, values]) => [values].flat().map((one) => `${name}: ${one}`));
    expect(`HTTP/1.1 303 See Other\r\n${lines.join('\r\n')}\r\n\r\n`.length).toBeLessThan(4096);
  });

  test.each(['authorize', 'logout'])('%s names the limit of its parameters', async (path) => {
    const answer = await send(`${site.url}/oauth/${path}?client_id=${auth[0]}&state=${randomText(15_000)}`);
    expect(answer).toMatchObject({ status: 400, text: expect.stringContaining('longer than 7000 characters') });
  });

  test('a sign-in page is good for its own browser and request, and once', async () => {
    const [agent, other] = [await atForm(), await atForm()];
    const [page, submit] = [agent.url, agent.filledIn(JOHN)];
    const otherPath = other.url.pathname;
    expect((await other.open(page)).status).toBe(400);
    expect((await other.open(otherPath + page.search)).status).toBe(400);
    expect((await submit()).leftTo.search).toContain('code=');
    expect((await agent.open(page)).text).toContain('This step is done');
    expect((await submit()).text).toContain('This step is done');
    await server.travel(MINUTE);
    expect((await submit()).text).toContain('This step is done');
  });

  test('a sign-in page lasts 15 minutes, and no longer than its client', async () => {
    const agent = await atForm();
    await server.travel(14 * MINUTE);
    expect((await agent.open(agent.url)).status).toBe(200);
    await server.travel(2 * MINUTE);
    expect((await agent.submit(JOHN)).text).toContain('This sign-in has expired');

    const fields = { ...BROWSER_CLIENT, id: 'reborn' };
    await authorize(agent, site.url, await site.addClient(fields));
    await site.admin('DELETE', '/clients/reborn');
    await site.addClient(fields);
    expect((await agent.submit(JOHN)).text).toContain('This sign-in has expired');
  });

  test('a browser that has only its sessions left can still confirm a sign-out, and is sent back', async () => {
    const [agent, state] = [new UserAgent(site.url), randomText(2000)];
    const tokens = await tokensFor(agent, site, auth);
    agent.restart();
    await logOut(agent, { state, client_id: auth[0], post_logout_redirect_uri: REDIRECT });
    expect((await agent.submit({ logout: 'yes' })).leftTo.searchParams.get('state')).toBe(state);
    expect(outcome(await site.refresh(tokens, { auth }))).toBe('400 invalid_grant');
  });

  test('guesses leave a few small rows for each address, and shut no other address out', async () => {
    const from = { localAddress: '127.0.0.2' };
    const added = await addedBy(async () => {
      for (let round = 0; round < 15; round++)
        await atOnce(5, async () => {
          await site.clientToken([randomText(3000), 'guess'], from);
          await site.signIn(randomText(200), 'guess', { ...from, auth: ['keyturn-admin', ''] });
          await site.oauth('token', { grant_type: randomText(3000), client_id: randomText(3000) }, { auth: undefined });
        });
    });
    expect(Object.keys(added).sort()).toEqual(['activity', 'audit', 'throttles']);
    // A password counts for its pair and its account, a secret for its pair, and each kind for the address.
    expect(added.throttles.length).toBeLessThanOrEqual(3 * ADDRESS_FAILURES + 2);
    expect(added.activity.length).toBeLessThan(10);
    for (const row of Object.values(added).flat()) expect(JSON.stringify(row).length).toBeLessThan(300);
    expect(outcome(await site.signIn())).toBe('200');
  });
});
