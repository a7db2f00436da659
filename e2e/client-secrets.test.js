import { hashSync } from 'bcrypt';
import { beforeAll, describe, expect, test } from 'vitest';
import { retireExpiredSecrets } from '../packages/auth-server/dist/clients/credentials.js';
import { demoAccounts } from '../packages/auth-server/dist/demo.js';
import { SECRETS } from './support/declared.js';
import { atOnce, outcome, tally } from './support/http.js';
import { HOUR, MINUTE, startWithClock } from './support/in-process.js';
import { freePort } from './support/processes.js';
import { Site } from './support/site.js';
import { describeOnEachDatabase, suiteScope, testScope } from './support/suites.js';

const REFUSED = '401 invalid_client';

describeOnEachDatabase('a client’s secret', (database) => {
  const scope = suiteScope();
  let site;
  let server;
  const tries = async (id, secret, options) => outcome(await site.clientToken([id, secret], options));
  const rotate = (id, json) => site.admin('POST', `/clients/${id}/secret`, json);
  const oldSecretsOf = async (id) => (await site.admin('GET', `/clients/${id}`)).body.oldSecrets;

  beforeAll(async () => {
    site = await Site.create(scope, database);
    server = await startWithClock(site);
  });

  test('that is kept works everywhere beside the new one, shows its last use, and ends on time', async () => {
    const [id, old] = await site.addClient();
    const tokens = await site.tokens('john.doe', 'jwtpass', { auth: [id, old] });
    const { secret } = (await rotate(id, { keepOld: '1h' })).body;
    expect(await tries(id, secret)).toBe('200');
    expect(await oldSecretsOf(id)).toEqual([{ validUntil: expect.any(String), lastUsedAt: null, lastUsedFrom: null }]);
    expect(outcome(await site.refresh(tokens, { auth: [id, old] }))).toBe('200');
    expect(outcome(await site.oauth('revoke', { token: 'none' }, { auth: [id, old], localAddress: '127.0.0.7' }))).toBe(
      '200',
    );
    await expect.poll(async () => (await oldSecretsOf(id))[0].lastUsedFrom).toBe('127.0.0.7');

    expect(await tries('demo-login', old)).toBe(REFUSED);

    await server.travel(59 * MINUTE);
    expect(await tries(id, old)).toBe('200');
    await server.travel(2 * MINUTE);
    expect(await tries(id, old)).toBe(REFUSED);
    expect(await tries(id, secret)).toBe('200');
    await retireExpiredSecrets({ ...server.store, actor: 'schedule' });
    expect(await oldSecretsOf(id)).toEqual([]);
  });

  test('that is rotated again keeps every overlap that was promised, and a rotation with none ends them all', async () => {
    const [id, first] = await site.addClient();
    for (const secret of [SECRETS[0], ...SECRETS])
      expect(outcome(await rotate(id, { secret, keepOld: '1h' }))).toBe('200');
    expect(await oldSecretsOf(id)).toHaveLength(3);
    for (const secret of [first, ...SECRETS]) expect(await tries(id, secret)).toBe('200');
    expect(outcome(await rotate(id, { keepOld: '1h' }))).toBe('409 conflict');
    await rotate(id);
    for (const secret of [first, ...SECRETS]) expect(await tries(id, secret)).toBe(REFUSED);
  });

  test.each([
    ['replaced at once', (id) => rotate(id, { secret: SECRETS[1] })],
    [
      'retired',
      (id) =>
        rotate(id, { secret: SECRETS[1], keepOld: '1h' }).then(() =>
          site.admin('DELETE', `/clients/${id}/old-secrets`),
        ),
    ],
    ['out of time', (id) => rotate(id, { secret: SECRETS[1], keepOld: '1h' }).then(() => server.travel(2 * HOUR))],
    [
      'removed with its client',
      (id) => site.admin('DELETE', `/clients/${id}`).then(() => site.addClient({ id, secret: SECRETS[1] })),
    ],
  ])('that is %s does not get the new one throttled, though guesses do', async (_how, end) => {
    const [id] = await site.addClient({ secret: SECRETS[0] });
    await end(id);
    expect(tally(await atOnce(30, () => site.clientToken([id, SECRETS[0]])))).toEqual({ [REFUSED]: 30 });
    expect(await tries(id, SECRETS[1])).toBe('200');
    await server.log.flush();
    const { items } = (await site.admin('GET', `/audit?event=sign-in&client=${id}`)).body;
    expect(items.map(({ detail }) => detail)).toEqual([{ reason: 'retired-secret' }]);
    await atOnce(20, () => site.clientToken([id, 'a guess']));
    expect(await tries(id, SECRETS[1])).toBe('429 temporarily_unavailable');
  });

  test('of a disabled client is refused, old or new, and works at once when the client is enabled', async () => {
    const [id, old] = await site.addClient();
    const { secret } = (await rotate(id, { keepOld: '1h' })).body;
    await site.admin('PATCH', `/clients/${id}`, { enabled: false });
    expect(tally(await atOnce(30, (index) => site.clientToken([id, index % 2 ? old : secret])))).toEqual({
      [REFUSED]: 30,
    });
    await site.admin('PATCH', `/clients/${id}`, { enabled: true });
    expect(await tries(id, secret)).toBe('200');
  });

  test('that is retired and spelt anew each time, to keep the server hashing, is throttled', async () => {
    const [id] = await site.addClient({ secret: 'a'.repeat(40) });
    await rotate(id);
    const spelt = (index) => `${'a'.repeat(index)}%61${'a'.repeat(39 - index)}`;
    expect(tally(await atOnce(40, (index) => site.clientToken([id, spelt(index)])))).toHaveProperty([
      '429 temporarily_unavailable',
    ]);
  });

  test('that is public keeps its client a demo account for as long as it works', async () => {
    await rotate('demo-login', { keepOld: '1h' });
    expect(await demoAccounts(server.store.db)).toContain('demo-login');
    await site.admin('DELETE', '/clients/demo-login/old-secrets');
    expect(await demoAccounts(server.store.db)).not.toContain('demo-login');
  });

  test('that is kept gets nothing for a disabled user, a revoked session or another client’s token', async () => {
    const [auth, user] = [await site.addClient(), await site.addUser()];
    const [revoked, others] = [await site.tokens(...user, { auth }), await site.tokens(...user)];
    await rotate(auth[0], { keepOld: '1h' });
    expect(tally(await atOnce(10, () => site.clientToken(auth)))).toEqual({ 200: 10 });
    expect(outcome(await site.refresh(others, { auth }))).toBe('400 invalid_grant');
    await site.admin('DELETE', `/clients/${auth[0]}/sessions`);
    expect(outcome(await site.refresh(revoked, { auth }))).toBe('400 invalid_grant');
    await site.admin('PATCH', `/users/${user[0]}`, { enabled: false });
    expect(outcome(await site.signIn(...user, { auth }))).toBe('400 invalid_grant');
  });

  test('that was retired can be given back', async () => {
    const [id] = await site.addClient({ secret: SECRETS[0] });
    await rotate(id);
    expect(await tries(id, SECRETS[0])).toBe(REFUSED);
    await rotate(id, { secret: SECRETS[0] });
    expect(await tries(id, SECRETS[0])).toBe('200');
  });

  test('that is kept ends when the client gets keys, and does not come back with a secret', async () => {
    const [id, old] = await site.addClient();
    await rotate(id, { keepOld: '1h' });
    await site.admin('PATCH', `/clients/${id}`, { jwksUri: 'https://127.0.0.1/keys' });
    expect(await tries(id, old)).toBe(REFUSED);
    await site.admin('PATCH', `/clients/${id}`, { jwksUri: null });
    expect(await tries(id, old)).toBe(REFUSED);
  });

  test('that is new works on another server in the moment after it is set', async () => {
    const port = await freePort();
    const url = `http://127.0.0.1:${port}`;
    const peer = Object.assign(new Site(), site, {
      scope: testScope(),
      env: { ...site.env, KEYTURN_ISSUER: site.url, KEYTURN_PORT: `${port}` },
    });
    await startWithClock(peer, { startMs: server.store.now() });
    const [id, first] = await site.addClient();
    expect(await tries(id, first, { url })).toBe('200');
    for (let round = 0; round < 5; round++)
      expect(await tries(id, (await rotate(id)).body.secret, { url })).toBe('200');
  });
});

describe('by command', () => {
  test('a new secret has a least length, and an imported one stays and can be rotated away', async () => {
    const site = await Site.create(testScope());
    await startWithClock(site);
    const csv = `client_id,client_secret,scope,resource_ids,authorized_grant_types\nold,${hashSync('short', 4)},read,api,client_credentials`;
    await site.cli(['import', 'spring', '--clients', site.write('clients.csv', csv)]);
    const short = await site.attempt('clients rotate-secret old --secret-stdin', { input: 'x'.repeat(15) });
    expect(short.stderr).toMatch(/needs 16 characters or more.*clientSecretMinLength/);
    expect((await site.admin('POST', '/clients', { id: 'new', secret: 'short' })).text).toContain(
      'needs 16 characters',
    );

    await site.cli('clients rotate-secret old --secret-stdin --keep-old 1h', { input: `${SECRETS[0]}\n` });
    expect(outcome(await site.clientToken(['old', 'short']))).toBe('200');
    expect(outcome(await site.clientToken(['old', SECRETS[0]]))).toBe('200');
    await expect
      .poll(async () => (await site.attempt('clients show old')).stdout)
      .toMatch(/An old secret, valid until .*, was last used at .* from 127.0.0.1/);
    expect((await site.cli('clients retire-secret old')).retired).toHaveLength(1);
    expect(outcome(await site.clientToken(['old', 'short']))).toBe(REFUSED);

    await site.cli('clients rotate-secret old --secret-stdin', {
      input: 'short',
      env: { KEYTURN_CLIENT_SECRET_MIN_LENGTH: '5' },
    });
    expect(outcome(await site.clientToken(['old', 'short']))).toBe('200');
  });
});
