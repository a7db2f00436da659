import { createGuard } from '@keyturn/guard';
import { decodeJwt } from 'jose';
import { beforeAll, describe, expect, test } from 'vitest';
import { change } from '../packages/auth-server/dist/storage/change.js';
import { insertRows } from '../packages/auth-server/dist/storage/sql.js';
import { atOnce, outcome, send } from './support/http.js';
import { HOUR, startWithClock } from './support/in-process.js';
import { Site } from './support/site.js';
import { describeOnEachDatabase, suiteScope, testScope } from './support/suites.js';

const REVOKED = '401 invalid_token';

describeOnEachDatabase('revocation', (database) => {
  const scope = suiteScope();
  let site;

  beforeAll(async () => {
    site = await Site.running(scope, database);
  });

  /** A session whose access token the guard has cached. */
  async function signedIn(fields) {
    const [user, auth] = [
      await site.addUser({ authorities: ['STANDARD_USER', 'EXTRA'] }),
      await site.addClient(fields),
    ];
    const tokens = await site.tokens(...user, { auth });
    expect(outcome(await site.api('/hello', tokens))).toBe('200');
    return { name: user[0], user, auth, tokens };
  }
  const expectRevoked = (tokens) => expect.poll(() => site.api('/hello', tokens).then(outcome)).toBe(REVOKED);

  test.each([
    [
      'revoking the refresh token',
      ({ tokens, auth }) => site.oauth('revoke', { token: tokens.refresh_token }, { auth }),
    ],
    ['sessions revoke SID', ({ tokens }) => site.cli(`sessions revoke ${decodeJwt(tokens.access_token).sid}`)],
    ['sessions revoke --user', ({ name }) => site.cli(`sessions revoke --user ${name}`)],
    ['sessions revoke --client', ({ auth }) => site.cli(`sessions revoke --client ${auth[0]}`)],
    ['disabling the user', ({ name }) => site.admin('PATCH', `/users/${name}`, { enabled: false })],
    ['removing the user', ({ name }) => site.admin('DELETE', `/users/${name}`)],
    [
      'a new password',
      ({ name }) => site.admin('PUT', `/users/${name}/password`, { password: 'something else entirely' }),
    ],
    [
      'disabling the client',
      ({ auth }) => site.cli(`clients disable ${auth[0]}`).then(() => site.cli(`clients enable ${auth[0]}`)),
    ],
    [
      'removing the client',
      ({ auth }) =>
        site.admin('DELETE', `/clients/${auth[0]}`).then(() => site.addClient({ id: auth[0], secret: auth[1] })),
    ],
  ])('%s ends the session and reaches the resource server', async (_name, act) => {
    const [session, bystander] = [await signedIn(), await site.tokens()];
    await act(session);
    await expectRevoked(session.tokens);
    expect(
      [await site.refresh(session.tokens, { auth: session.auth }), await site.api('/hello', bystander)].map(outcome),
    ).toEqual(['400 invalid_grant', '200']);
  });

  test('a disabled client gets no tokens until it is enabled', async () => {
    const auth = await site.addClient();
    for (const [enabled, expected] of [
      [false, '401 invalid_client'],
      [true, '200'],
    ]) {
      await site.admin('PATCH', `/clients/${auth[0]}`, { enabled });
      expect(outcome(await site.clientToken(auth))).toBe(expected);
    }
  });

  test.each(['spring', 'opaque'])('revoking a %s access token leaves its session', async (tokenProfile) => {
    const { tokens, auth } = await signedIn({ tokenProfile });
    await site.oauth('revoke', { token: tokens.access_token }, { auth });
    await expectRevoked(tokens);
    expect(outcome(await site.api('/hello', (await site.refresh(tokens, { auth })).body))).toBe('200');
  });

  test.each(['spring', 'opaque'])(
    'taking an authority away voids %s tokens, and one issued straight after works with less',
    async (tokenProfile) => {
      const { name, tokens, auth } = await signedIn({ tokenProfile });
      await site.admin('DELETE', `/users/${name}/authorities/EXTRA`);
      const { body: next } = await site.refresh(tokens, { auth });
      await expectRevoked(tokens);
      expect((await site.api('/info', next)).body.authorities).toEqual(['STANDARD_USER']);
    },
  );

  test('a client revokes only its own tokens, and is told only of those that it may check', async () => {
    const { tokens, name } = await signedIn();
    const [stranger, checker, open] = [
      await site.addClient(),
      await site.addClient({ introspects: ['testjwtresourceid'] }),
      await site.addClient({ public: true }),
    ];
    const ask = (endpoint, token, auth) => site.oauth(endpoint, { token }, { auth });
    expect(
      [
        await ask('revoke', tokens.refresh_token, stranger),
        await ask('revoke', 'nonsense', stranger),
        await ask('introspect', tokens.access_token, open),
      ].map(outcome),
    ).toEqual(['400 unauthorized_client', '200', '401 invalid_client']);
    expect([
      (await ask('introspect', tokens.access_token, stranger)).body,
      (await ask('introspect', tokens.refresh_token, checker)).body,
    ]).toEqual(Array(2).fill({ active: false }));
    expect((await ask('introspect', tokens.access_token, checker)).body).toMatchObject({
      active: true,
      username: name,
      scope: 'read write',
    });
    expect(await site.cli(`sessions list --user ${name}`)).toMatchObject([{ id: decodeJwt(tokens.access_token).sid }]);
  });

  test('the feed holds opaque ids only', async () => {
    const { entries } = (await send(`${site.url}/oauth/revocations`)).body;
    expect(entries.length).toBeGreaterThan(5);
    for (const entry of entries) expect(entry).toEqual([expect.stringMatching(/^[0-9a-f-]{36}$/), expect.any(Number)]);
  });
});

describe('a guard', () => {
  function guardOf(site, options) {
    const guard = createGuard({ issuer: site.url, audience: 'testjwtresourceid', ...options });
    site.scope.defer(guard.close);
    return guard;
  }

  test('loads a snapshot of many pages before it accepts its first token', async () => {
    const site = await Site.create(testScope());
    const { store } = await startWithClock(site);
    await change({ ...store, actor: 'test' }, async ({ db, set }) => {
      await insertRows(
        db,
        'revocations',
        Array.from({ length: 12_000 }, (_, index) => ({
          position: index + 1,
          id: `id ${index}`,
          expiresAtMs: Date.now() + HOUR,
        })),
      );
      await set('revocations', 12_000);
    });
    const { access_token } = await site.tokens();
    await site.oauth('revoke', { token: access_token });
    const guard = guardOf(site);
    await expect(guard.verify(access_token)).rejects.toThrow('revoked');
    expect(guard.status()).toMatchObject([{ ready: true, followsRevocations: true, revocations: 12_001 }]);
  });

  test('goes on while the issuer is down, fails closed if told to, and catches up on what it missed', async () => {
    const site = await Site.create(testScope());
    await site.startAuth();
    const { access_token } = await site.tokens();
    const [patient, strict] = [guardOf(site), guardOf(site, { maxStaleSeconds: 1 })];
    await Promise.all([patient.ready(), strict.ready()]);
    await site.auth.stop('SIGKILL');
    await expect.poll(() => strict.verify(access_token).catch(({ status }) => status)).toBe(503);
    await site.cli('users disable john.doe');
    expect((await patient.verify(access_token)).username).toBe('john.doe');
    expect(patient.status()[0].staleSeconds).toBeGreaterThan(1);
    await site.startAuth();
    for (const guard of [patient, strict])
      await expect.poll(() => guard.verify(access_token).catch(({ message }) => message)).toBe('The token is revoked');
  });

  test('is told to come back later when too many are waiting', async () => {
    const { feed } = await startWithClock(await Site.create(testScope()));
    const wait = () => feed.read({ cursor: 0, waitMs: 25_000 }, () => {});
    const waiting = atOnce(2000, wait);
    expect([(await wait()).busy, feed.waiting]).toEqual([true, 2000]);
    feed.close();
    await waiting;
  });
});
