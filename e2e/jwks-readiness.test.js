import { generateKeyPairSync } from 'node:crypto';
import { expect, test } from 'vitest';
import { springFindings } from '../packages/auth-server/dist/cli/spring-findings.js';
import { importLegacyKey, legacySecret, unpinClient } from '../packages/auth-server/dist/keys/legacy.js';
import { SwitchRecorder } from '../packages/auth-server/dist/spring/traffic-switch.js';
import { outcome, send } from './support/http.js';
import { DAY, HOUR, MINUTE, startWithClock } from './support/in-process.js';
import { OLD_SECRET, oldToken } from './support/old-tokens.js';
import { Site } from './support/site.js';
import { describeOnEachDatabase, testScope } from './support/suites.js';

const APP = ['mobile-app', 'secret'];
const CHECK = 'jwks for APIs';
const CLIENTS = `client_id,resource_ids,client_secret,scope,authorized_grant_types,access_token_validity
mobile-app,catalog-api,{noop}secret,read,client_credentials,
`;

/** A server that has imported one client, whose tokens last Spring's 12 hours, and the old key. */
async function moving({ database, jwk = legacySecret(Buffer.from(OLD_SECRET)), pin = [] } = {}) {
  const site = await Site.create(testScope(), database);
  const server = await startWithClock(site);
  const { store, vault, watcher, clients, activity } = server;
  const audited = { ...store, actor: 'test' };
  const recorder = new SwitchRecorder(store, clients);
  const record = () => activity.sightings.drainTraffic((seen) => recorder.record(seen));
  const runImport = () => site.cli(['import', 'spring', '--clients', site.write('clients.csv', CLIENTS)]);
  await runImport();
  await importLegacyKey(audited, vault, jwk, { acceptForMs: 30 * DAY, pin });
  await watcher.sync();
  async function grant(auth = APP) {
    expect(outcome(await site.clientToken(auth))).toBe('200');
    await record();
  }
  return {
    site,
    server,
    runImport,
    grant,
    unpin: () => unpinClient(audited, APP[0]),
    /** Grants for an hour. */
    async traffic(auth) {
      await grant(auth);
      for (let round = 0; round < 5; round++) await server.travel(12 * MINUTE).then(() => grant(auth));
    },
    /** Waits for the finding, since the server's own task may be the one that stores what was seen. */
    verdict: (switchedAtMs) =>
      expect.poll(async () => {
        await record();
        for await (const found of springFindings(server, switchedAtMs))
          if (found.check === CHECK)
            return {
              ...found,
              minutes: found.safeFrom && Math.round((Date.parse(found.safeFrom) - store.now()) / MINUTE),
            };
      }),
    oldToken: (lifetimeMs) => oldToken({ user_name: undefined, exp: Math.floor((store.now() + lifetimeMs) / 1000) }),
  };
}

const unknown = (text) => ({ status: 'warn', safeFrom: null, detail: expect.stringContaining(text) });
const inHours = (hours) => ({ status: 'warn', minutes: hours * 60 });

describeOnEachDatabase('the JWKS is safe for APIs', (database) => {
  test('a lifetime after the switch, whatever was tested before it', async () => {
    const { site, server, grant, traffic, verdict } = await moving({ database });
    await traffic(await site.addClient());
    await verdict().toMatchObject(unknown('no imported client has had a token'));

    await grant();
    await server.travel(2 * DAY);
    await verdict().toMatchObject(unknown('may have been a test'));

    // The old server goes on giving 12 hours.
    expect(outcome(await site.admin('PATCH', `/clients/${APP[0]}`, { accessTtl: '5m' }))).toBe('200');
    await traffic();
    await verdict().toMatchObject({ ...inHours(12), detail: expect.stringContaining('last up to 12h') });
    await server.travel(12 * HOUR - MINUTE);
    await verdict().toMatchObject({ status: 'warn' });
    await server.travel(2 * MINUTE);
    await verdict().toMatchObject({ status: 'ok', detail: expect.stringMatching(/^Safe since/) });
  });
});

test('an old token that lives longer moves the time, and a newer one or an import starts the count again', async () => {
  const { site, server, traffic, verdict, oldToken, runImport } = await moving();
  await traffic();
  await server.travel(HOUR);
  await site.oauth('check_token', { token: await oldToken(12 * HOUR) }, { auth: APP });
  await verdict().toMatchObject(unknown('last seen issuing'));

  await traffic();
  await site.oauth('check_token', { token: await oldToken(20 * HOUR) }, { auth: APP });
  await verdict().toMatchObject(inHours(20));
  await site.oauth('introspect', { token: await oldToken(21 * HOUR) }, { auth: APP });
  await verdict().toMatchObject(inHours(21));
  await send(`${site.url}/user`, { bearer: await oldToken(22 * HOUR) });
  await verdict().toMatchObject({ ...inHours(22), detail: expect.stringContaining('that Keyturn was shown') });
  await verdict(server.store.now() - DAY).toMatchObject(inHours(22));

  await runImport();
  await verdict().toMatchObject(unknown('since the last import'));
});

test('an old token is dated by its own client’s lifetime, though another client’s is longer', async () => {
  const { site, server, traffic, verdict, oldToken } = await moving();
  await site.addClient({ refresh: 'reuse', accessTtl: '48h' });
  await traffic();
  await site.oauth('check_token', { token: await oldToken(40 * HOUR) }, { auth: APP });
  await verdict().toMatchObject({ ...inHours(48), detail: expect.stringContaining('access_token_validity of 0') });
  await server.travel(20 * HOUR);
  await site.oauth('check_token', { token: await oldToken(12 * HOUR) }, { auth: APP });
  await verdict().toMatchObject(unknown('last seen issuing'));
});

test('a stored access token that outlives the estimate moves the time', async () => {
  const { server, traffic, verdict } = await moving();
  await traffic();
  const { db, now } = server.store;
  const columns = Object.entries(await db('storedTokens').columnInfo());
  const blank = (text) => Object.fromEntries(columns.map(([name, { type }]) => [name, type === 'text' ? text : 0]));
  await db('storedTokens').insert({ ...blank('a'), kind: 'access', expiresAtMs: now() + DAY });
  await db('storedTokens').insert({ ...blank('b'), kind: 'refresh', expiresAtMs: now() + 30 * DAY });
  await verdict().toMatchObject({ ...inHours(24), detail: expect.stringContaining('token store') });
});

test('tokens signed with the old secret must expire first, after an unpin', async () => {
  const { server, traffic, verdict, unpin } = await moving({ pin: [APP[0]] });
  await traffic();
  await server.travel(DAY);
  await verdict().toMatchObject({ ...unknown('old secret'), fix: expect.stringContaining('/oauth/check_token') });
  await unpin();
  await verdict().toMatchObject({ ...inHours(12), detail: expect.stringContaining('signed with the old secret') });
});

test('a pinned RSA key is in the JWKS and no obstacle, and a quiet site gets a time too', async () => {
  const jwk = generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey.export({ format: 'jwk' });
  const { site, server, grant, verdict } = await moving({ jwk, pin: [APP[0]] });
  for (let night = 0; night < 11; night++) await server.travel(DAY).then(() => grant());
  await verdict().toMatchObject(inHours(12));

  await site.admin('POST', '/keys/rotate', { alg: 'EdDSA' });
  await verdict().toMatchObject(unknown('cannot read EdDSA'));
});

test('doctor takes the operator’s word for the switch, and names a client that shares a user’s name', async () => {
  const { site } = await moving();
  await site.addUser({ username: 'Mobile-App' });
  const findings = await site.cli('doctor --switched-at 2020-03-01T14:30:00+01:00');
  expect(findings.find(({ check }) => check === CHECK)).toMatchObject({
    status: 'ok',
    safeFrom: '2020-03-02T01:30:00.000Z',
  });
  expect(findings.find(({ check }) => check === 'shared names').detail).toContain('Mobile-App');
  expect(await site.attempt('doctor --switched-at yesterday')).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('a time with its zone'),
  });
});
