import { beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { authorize, BROWSER_CLIENT, codeFor, exchangeCode, silently } from './support/code-flow.js';
import { outcome, send } from './support/http.js';
import { HOUR, MINUTE, startWithClock } from './support/in-process.js';
import { Site } from './support/site.js';
import { describeOnEachDatabase, suiteScope } from './support/suites.js';
import { UserAgent } from './support/user-agent.js';

const [REFUSED, DOWN] = ['400 invalid_grant', '503 temporarily_unavailable'];
const JOHN = { username: 'john.doe', password: 'jwtpass' };

const FULL_DISK = {
  sqlite: [
    "create trigger full_disk before insert on sessions begin select raise(abort, 'database or disk is full'); end",
    'drop trigger full_disk',
  ],
  postgres: [
    `create function full_disk() returns trigger language plpgsql as $$ begin raise disk_full; end $$;
     create trigger full_disk before insert on sessions execute function full_disk()`,
    'drop function full_disk cascade',
  ],
};

describeOnEachDatabase('the code flow', (database) => {
  const scope = suiteScope();
  const accepted = async () => ({ outcome: 'accepted', identity: { authorities: ['GUEST'] } });
  const down = () => Promise.reject(new Error('down'));
  const source = { name: 'directory', signIn: accepted, lookUp: accepted };
  let claims = () => ({});
  let site;
  let server;
  let auth;

  beforeAll(async () => {
    site = await Site.create(scope, database);
    server = await startWithClock(site, { sources: [source], claims: () => claims() });
    auth = await site.addClient(BROWSER_CLIENT);
  });

  const exchange = (code) => exchangeCode(site, code, { auth });

  test.each([
    [
      'the user’s directory is down',
      DOWN,
      () => {
        source.lookUp = down;
        return () => Object.assign(source, { lookUp: accepted });
      },
    ],
    [
      'the claims hook fails',
      '500 server_error',
      () => {
        claims = down;
        return () => {
          claims = () => ({});
        };
      },
    ],
    [
      'the session cannot be written',
      DOWN,
      async () => {
        const [fill, free] = FULL_DISK[database.postgres ? 'postgres' : 'sqlite'];
        await server.store.db.raw(fill);
        return () => server.store.db.raw(free);
      },
    ],
  ])('an exchange that fails because %s does not spend the code', async (_name, failure, breakIt) => {
    const code = await codeFor(new UserAgent(site.url), auth, { user: ['guest', 'any'] });
    const mend = await breakIt();
    const failed = await exchange(code);
    await mend();
    expect(outcome(failed)).toBe(failure);
    const retried = await exchange(code);
    expect(outcome(retried)).toBe('200');
    expect(outcome(await site.refresh(retried.body, { auth }))).toBe('200');
    expect(outcome(await exchange(code))).toBe(REFUSED);
  });

  describe.each([
    ['ahead', 40 * 24 * HOUR],
    ['behind', -13 * HOUR],
  ])('with a system clock that is %s', (_name, errorMs) => {
    function setSystemClockWrong() {
      vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + errorMs, shouldAdvanceTime: true });
      onTestFinished(() => vi.useRealTimers());
    }

    test('it goes on with what was begun under the right one', async () => {
      const [waiting, signedIn] = [new UserAgent(site.url), new UserAgent(site.url)];
      await authorize(waiting, site.url, auth);
      const code = await codeFor(signedIn, auth);
      await authorize(signedIn, site.url, auth, { prompt: 'consent' });
      setSystemClockWrong();
      expect(outcome(await exchange(code))).toBe('200');
      expect((await waiting.submit(JOHN)).leftTo.search).toContain('code=');
      expect((await signedIn.submit({ consent: 'allow' })).leftTo.search).toContain('code=');
      expect(await silently(signedIn, auth, { max_age: '600' })).toBe('code');
    });

    test('what it begins lasts as long as ever under the right one', async () => {
      setSystemClockWrong();
      const agent = new UserAgent(site.url);
      const [code, unused] = [await codeFor(agent, auth), await codeFor(agent, auth)];
      vi.useRealTimers();
      expect(outcome(await exchange(code))).toBe('200');
      await server.travel(MINUTE + 1000);
      expect(outcome(await exchange(unused))).toBe(REFUSED);
      expect(await silently(agent, auth)).toBe('code');
    });

    test('max_age is measured by the store’s clock', async () => {
      const agent = new UserAgent(site.url);
      await codeFor(agent, auth);
      await server.travel(2 * MINUTE);
      setSystemClockWrong();
      expect(await silently(agent, auth, { max_age: '60' })).toBe('login_required');
      expect(await silently(agent, auth, { max_age: '600' })).toBe('code');
    });

    test('a browser is told how long to keep a sign-in’s cookies, and not until when', async () => {
      const optional = await site.addClient({ ...BROWSER_CLIENT, pkce: 'optional' });
      setSystemClockWrong();
      const { headers } = await send(`${site.url}/oauth/authorize?client_id=${optional[0]}&response_type=code`);
      expect(headers['set-cookie']).toEqual(Array(4).fill(expect.stringMatching(/^(?!.*expires).*max-age=[89]\d\d;/)));
    });
  });
});
