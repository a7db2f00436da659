import { generateKeyPairSync } from 'node:crypto';
import { expect, test } from 'vitest';
import { importLegacyKey } from '../packages/auth-server/dist/keys/legacy.js';
import { readKeyCallers, recordKeyCallers } from '../packages/auth-server/dist/keys/token-key-callers.js';
import { atOnce, outcome, send } from './support/http.js';
import { DAY, startWithClock } from './support/in-process.js';
import { DEMO_CLIENT, Site } from './support/site.js';
import { describeOnEachDatabase, testScope } from './support/suites.js';

const SLOW = { timeout: 10_000 };
const tokenKey = (site, options) => send(`${site.url}/oauth/token_key`, options);
const finding = async (site) => (await site.cli('doctor')).find(({ check }) => check === 'token_key');
const countIs = ({ store }, count) => expect.poll(() => readKeyCallers(store.db), SLOW).toHaveLength(count);

test('a caller of weeks ago is named by the log, by doctor and by a rotation, until it is forgotten', async () => {
  const site = await Site.create(testScope());
  const warnings = [];
  const quiet = () => {};
  const logger = { debug: quiet, info: quiet, error: quiet, warn: (fields) => warnings.push(fields) };
  const server = await startWithClock(site, { logger, startMs: Date.now() - 24 * DAY });
  const { kid } = server.keys.ring.signers.access;
  const { activeSinceMs, rotationMs } = server.keys.published;
  const rotatesAt = new Date(activeSinceMs + rotationMs).toISOString();
  expect(outcome(await tokenKey(site, { auth: [DEMO_CLIENT[0], 'wrong'] }))).toBe('200');
  await countIs(server, 1);
  const named = expect.stringContaining(`${DEMO_CLIENT[0]} (unverified) at 127.0.0.1 [key ${kid}`);
  expect(warnings).toEqual([]);

  await server.travel(24 * DAY);
  await expect.poll(() => warnings, SLOW).toContainEqual({ rotatesAt, callers: named });
  const found = await finding(site);
  expect(found).toMatchObject({ status: 'warn', detail: named });
  expect(found.detail).toContain(`next rotation, at ${rotatesAt}`);
  const rotation = await site.attempt('keys rotate --json');
  expect(rotation).toMatchObject({ status: 0, stderr: named });
  expect(Object.keys(JSON.parse(rotation.stdout))).toEqual(['outcome', 'kid', 'at']);

  expect(await site.cli('keys forget-callers 127.0.0.1')).toEqual({ forgotten: 1 });
  expect((await finding(site)).status).toBe('ok');
});

test('an unpin and the removal of the old key warn of its holders, those of the old server too', async () => {
  const site = await Site.create(testScope());
  const server = await startWithClock(site);
  const jwk = generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey.export({ format: 'jwk' });
  const pin = [DEMO_CLIENT[0]];
  const { kid } = await importLegacyKey({ ...server.store, actor: 'test' }, server.vault, jwk, {
    acceptForMs: DAY,
    pin,
  });
  await server.watcher.sync();
  await tokenKey(site, { auth: ['a secret in the wrong place', ''] });
  await countIs(server, 2);
  const named = expect.stringContaining('any API that read it from the old server');

  expect(await site.attempt(`keys unpin ${pin}`)).toMatchObject({ status: 0, stderr: named });
  const removal = await site.attempt('keys remove-legacy');
  expect(removal).toMatchObject({ status: 0, stderr: named });
  expect(removal.stderr).toContain('may hold tokens of the old key until');
  expect(await site.cli('keys callers')).toMatchObject([{ clientId: null, address: '127.0.0.1', kid }]);
});

describeOnEachDatabase('strangers at token_key', (database) => {
  test('fill no table, push nobody out, and cause no write by coming again', async () => {
    const site = await Site.create(testScope(), { ...database, settings: { trustedProxies: ['127.0.0.1'] } });
    const server = await startWithClock(site);
    const { store, keys } = server;
    await tokenKey(site, { auth: DEMO_CLIENT });
    await countIs(server, 1);
    await atOnce(150, (index) => tokenKey(site, { headers: { 'x-forwarded-for': `192.0.2.${index}` } }));
    await countIs(server, 101);
    expect((await readKeyCallers(store.db)).map(({ clientId }) => clientId)).toContain(DEMO_CLIENT[0]);
    const { kid } = keys.ring.signers.access;
    const again = [
      { clientId: DEMO_CLIENT[0], address: '127.0.0.1', kid },
      { clientId: null, address: '198.51.100.1', kid },
    ];
    expect(await recordKeyCallers(store, again)).toBe(false);
  });
});
