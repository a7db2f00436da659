import { decodeJwt } from 'jose';
import { beforeAll, expect, test, vi } from 'vitest';
import { sweep } from '../packages/auth-server/dist/storage/sweep.js';
import { atOnce, outcome, tally } from './support/http.js';
import { DAY, HOUR, startWithClock } from './support/in-process.js';
import { Site } from './support/site.js';
import { describeOnEachDatabase, suiteScope, testScope } from './support/suites.js';

const REFUSED = '400 invalid_grant';

describeOnEachDatabase('sessions', (database) => {
  const scope = suiteScope();
  let site;
  let server;

  beforeAll(async () => {
    site = await Site.create(scope, database);
    server = await startWithClock(site);
  });

  test('fifty refreshes of one token at once, on two servers, leave one session, and nobody is logged out', async () => {
    const user = await site.addUser();
    const tokens = await site.tokens(...user);
    const peer = await site.startPeer();
    const answers = await atOnce(50, (index) => site.refresh(tokens, { url: index % 2 ? site.url : peer.url }));
    await peer.stop();
    expect(tally(answers)).toEqual({ 200: 50 });
    expect(new Set(answers.map(({ body }) => decodeJwt(body.refresh_token).jti)).size).toBe(1);
    expect((await site.admin('GET', `/sessions?user=${user[0]}`)).body.items).toHaveLength(1);
    expect(outcome(await site.refresh(answers[17].body))).toBe('200');
  });

  test('with a grace of 0, exactly one of fifty succeeds', async () => {
    const strict = await Site.create(testScope(), { ...database, env: { KEYTURN_REFRESH_GRACE: '0s' } });
    const servers = await Promise.all([strict.startAuth(), strict.startPeer()]);
    const tokens = await strict.tokens();
    expect(tally(await atOnce(50, (index) => strict.refresh(tokens, { url: servers[index % 2].url })))).toEqual({
      200: 1,
      [REFUSED]: 49,
    });
  });

  test('reuse after the grace ends that session and its tokens, and no other', async () => {
    const [stolen, other] = [await site.tokens(), await site.tokens()];
    const { body: next } = await site.refresh(stolen);
    await server.travel(11_000);
    expect([await site.refresh(stolen), await site.refresh(next), await site.refresh(other)].map(outcome)).toEqual([
      REFUSED,
      REFUSED,
      '200',
    ]);
    expect((await site.oauth('introspect', { token: next.access_token })).body).toEqual({ active: false });
  });

  test.each([
    ['SIGKILL', '200'],
    ['SIGTERM', REFUSED],
  ])(
    'after %s of the only server, and a pause longer than the grace, the previous token gets %s',
    async (signal, expected) => {
      const own = await Site.create(testScope(), database);
      await own.startAuth();
      const tokens = await own.tokens();
      await own.refresh(tokens);
      await own.auth.stop(signal);
      await startWithClock(own, { startMs: Date.now() + HOUR });
      expect(outcome(await own.refresh(tokens))).toBe(expected);
    },
  );

  test('a token two refreshes old is reuse, even within the grace', async () => {
    const first = await site.tokens();
    const { body: third } = await site.refresh((await site.refresh(first)).body);
    expect([await site.refresh(first), await site.refresh(third)].map(outcome)).toEqual([REFUSED, REFUSED]);
  });

  test('scope narrows and never widens', async () => {
    const narrow = await site.tokens('john.doe', 'jwtpass', { form: { scope: 'read' } });
    expect(outcome(await site.refresh(narrow, { form: { scope: 'read write' } }))).toBe('400 invalid_scope');
    expect((await site.refresh(narrow)).body.scope).toBe('read');
    const { body: narrowed } = await site.refresh(await site.tokens(), { form: { scope: 'write' } });
    expect(decodeJwt(narrowed.access_token).scope).toEqual(['write']);
  });

  test('a refresh loads the user again', async () => {
    const user = await site.addUser();
    const tokens = await site.tokens(...user);
    await site.admin('PUT', `/users/${user[0]}/authorities/NEW`);
    const { body } = await site.refresh(tokens);
    expect(decodeJwt(body.access_token).authorities).toEqual(['STANDARD_USER', 'NEW']);
    await site.admin('PATCH', `/users/${user[0]}`, { enabled: false });
    expect((await site.refresh(body)).body).toEqual({ error: 'invalid_grant', error_description: 'User is disabled' });
    await site.admin('PATCH', `/users/${user[0]}`, { enabled: true });
    expect(outcome(await site.refresh(body))).toBe(REFUSED);
  });

  test('a client that reuses its refresh token keeps the one it has', async () => {
    const auth = await site.addClient({ refresh: 'reuse' });
    const tokens = await site.tokens('john.doe', 'jwtpass', { auth });
    await site.refresh(tokens, { auth });
    await server.travel(11_000);
    expect((await site.refresh(tokens, { auth })).body.refresh_token).toBe(tokens.refresh_token);
  });

  test('a session ends when idle too long, and at its absolute lifetime however busy', async () => {
    const auth = await site.addClient({ refreshTtl: '2h', sessionTtl: '5h' });
    const idle = await site.tokens('john.doe', 'jwtpass', { auth });
    let busy = await site.tokens('john.doe', 'jwtpass', { auth });
    for (let round = 0; round < 3; round++) {
      await server.travel(1.5 * HOUR);
      await sweep(server.store, server.settings);
      const answer = await site.refresh(busy, { auth });
      expect(answer.status).toBe(200);
      busy = answer.body;
    }
    expect(outcome(await site.refresh(idle, { auth }))).toBe(REFUSED);
    await server.travel(0.6 * HOUR);
    expect(outcome(await site.refresh(busy, { auth }))).toBe(REFUSED);
  });

  test('a session outlives the scheduled rotations of both rings', async () => {
    let tokens = await site.tokens();
    for (let round = 0; round < 5; round++) {
      await server.travel(20 * DAY);
      await server.rotator.advance({ ...server.store, actor: 'schedule' });
      await server.watcher.sync();
      tokens = (await site.refresh(tokens)).body;
      expect(tokens).toHaveProperty('refresh_token');
    }
    expect((await site.admin('GET', '/audit?event=key.retired')).body.items).toHaveLength(4);
  });

  test('what has expired is swept', async () => {
    await site.tokens('john.doe', 'jwtpass', { auth: await site.addClient({ tokenProfile: 'opaque' }) });
    await site.oauth('revoke', { token: (await site.tokens()).refresh_token });
    await site.signIn('nobody');
    const tables = ['sessions', 'revocations', 'opaqueTokens', 'throttles'];
    const filled = async () =>
      (await Promise.all(tables.map(async (table) => (await server.store.db(table).first()) && table))).filter(Boolean);
    expect(await filled()).toEqual(tables);
    await server.travel(32 * DAY);
    await sweep(server.store, server.settings);
    expect(await filled()).toEqual([]);
  });

  test('an unknown user costs one slow hash as a wrong password does, and a known client secret costs none', async () => {
    await site.clientToken();
    const hashes = vi.spyOn(server.passwords.queue, 'run');
    const cost = async (request) => {
      hashes.mockClear();
      await request();
      return hashes.mock.calls.length;
    };
    expect([
      await cost(() => site.signIn('nobody')),
      await cost(() => site.signIn('john.doe', 'wrong')),
      await cost(() => site.clientToken()),
    ]).toEqual([1, 1, 0]);
  });
});
