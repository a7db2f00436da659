import { beforeAll, expect, test } from 'vitest';
import { atOnce, outcome, send, tally } from './support/http.js';
import { startWithClock } from './support/in-process.js';
import { PASSWORD, Site } from './support/site.js';
import { describeOnEachDatabase, suiteScope, testScope } from './support/suites.js';
import { UserAgent } from './support/user-agent.js';

const [BAD, THROTTLED] = ['400 invalid_grant', '429 temporarily_unavailable'];
const env = {
  KEYTURN_THROTTLE_FAILURES: '3',
  KEYTURN_THROTTLE_ACCOUNT_FAILURES: '8',
  KEYTURN_THROTTLE_ADDRESS_FAILURES: '12',
  KEYTURN_TRUSTED_PROXIES: '127.0.0.1',
};

describeOnEachDatabase('throttling', (database) => {
  const scope = suiteScope();
  let site;
  let server;
  let addresses = 0;
  const newAddress = () => ({ headers: { 'x-forwarded-for': `192.0.2.${++addresses}` } });
  const guess = (count, name, from) => atOnce(count, (index) => site.signIn(name, `guess ${index}`, from)).then(tally);

  beforeAll(async () => {
    site = await Site.create(scope, { ...database, env });
    server = await startWithClock(site);
  });

  test('parallel guesses on two servers cannot overrun the limit', async () => {
    const [[name], from, peer] = [await site.addUser(), newAddress(), await site.startPeer()];
    expect(
      tally(
        await atOnce(40, (index) =>
          site.signIn(name, `guess ${index}`, { ...from, url: index % 2 ? site.url : peer.url }),
        ),
      ),
    ).toEqual({ [BAD]: 3, [THROTTLED]: 37 });
    await peer.stop();
  });

  test('an unknown name is throttled as a known one is', async () => {
    expect(await guess(6, 'nobody', newAddress())).toEqual({ [BAD]: 3, [THROTTLED]: 3 });
  });

  test('a guesser blocks neither the owner elsewhere nor others at the same address, and the wait doubles', async () => {
    const [user, from] = [await site.addUser(), newAddress()];
    await guess(20, user[0], from);
    const blocked = await site.signIn(user[0].toUpperCase(), PASSWORD, from);
    expect(
      [blocked, await site.signIn(...user, newAddress()), await site.signIn('john.doe', 'jwtpass', from)].map(outcome),
    ).toEqual([THROTTLED, '200', '200']);
    expect(Number(blocked.headers['retry-after'])).toBeLessThanOrEqual(5);
    await server.travel(5000);
    expect(await guess(2, user[0], from)).toEqual({ [BAD]: 1, [THROTTLED]: 1 });
    expect(Number((await site.signIn(...user, from)).headers['retry-after'])).toBeGreaterThan(5);
    await server.travel(10_000);
    expect(outcome(await site.signIn(...user, from))).toBe('200');
  });

  test('an account has a ceiling over all addresses, which users unlock clears', async () => {
    const user = await site.addUser();
    expect(tally(await atOnce(12, () => site.signIn(user[0], 'wrong', newAddress())))).toEqual({
      [BAD]: 8,
      [THROTTLED]: 4,
    });
    expect(outcome(await site.signIn(...user, newAddress()))).toBe(THROTTLED);
    await site.cli(`users unlock ${user[0]}`);
    expect(outcome(await site.signIn(...user, newAddress()))).toBe('200');
  });

  test('an address has a ceiling over all names', async () => {
    const from = newAddress();
    expect(tally(await atOnce(15, (index) => site.signIn(`name ${index}`, 'wrong', from)))).toEqual({
      [BAD]: 12,
      [THROTTLED]: 3,
    });
  });

  test('a forwarded address counts only from a configured proxy', async () => {
    const [name] = await site.addUser();
    expect(
      tally(await atOnce(6, () => site.signIn(name, 'wrong', { ...newAddress(), localAddress: '127.0.0.2' }))),
    ).toEqual({ [BAD]: 3, [THROTTLED]: 3 });
  });

  test('every route that takes a password shares the count', async () => {
    const [[username, password], from] = [await site.addUser(), newAddress()];
    const bearer = (await site.tokens(username, password)).access_token;
    const agent = new UserAgent(site.url, [site.url], from);
    await agent.open(`${site.url}/account`);
    await guess(3, username, from);
    const answers = await Promise.all([
      send(`${site.url}/authenticate`, { ...from, json: { username, password } }),
      send(`${site.url}/api/token`, { ...from, auth: [username, password] }),
      send(`${site.url}/api/v1/authenticate`, {
        method: 'POST',
        headers: { ...from.headers, 'x-auth-username': username, 'x-auth-password': password },
      }),
      agent.submit({ username, password }),
      send(`${site.url}/account/password`, {
        ...from,
        bearer,
        json: { currentPassword: password, newPassword: 'a good new one' },
      }),
    ]);
    expect(answers.map(({ status }) => status)).toEqual(Array(5).fill(429));
  });

  test('client secrets are throttled too, while many right ones at once are not', async () => {
    const [auth, from] = [await site.addClient(), newAddress()];
    expect(tally(await atOnce(40, () => site.clientToken(auth)))).toEqual({ 200: 40 });
    expect(tally(await atOnce(10, (index) => site.clientToken([auth[0], `guess ${index}`], from)))).toEqual({
      '401 invalid_client': 6,
      [THROTTLED]: 4,
    });
    expect([await site.clientToken(auth, from), await site.clientToken(auth)].map(outcome)).toEqual([THROTTLED, '200']);
  });
});

test('sign-ins past the depth of the hash queue get 503, while refreshes go on', async () => {
  const site = await Site.create(testScope(), { env: { KEYTURN_HASH_QUEUE: '2' } });
  const { queue } = (await startWithClock(site)).passwords;
  const tokens = await site.tokens();
  let release;
  const held = new Promise((resolve) => {
    release = resolve;
  });
  for (let count = 0; count < queue.concurrency + 2; count++) queue.run(() => held);
  const refused = await site.signIn();
  expect([outcome(refused), refused.headers['retry-after'], outcome(await site.refresh(tokens))]).toEqual([
    '503 temporarily_unavailable',
    '1',
    '200',
  ]);
  release();
  expect(outcome(await site.signIn())).toBe('200');
});
