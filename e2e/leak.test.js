import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { decodeProtectedHeader } from 'jose';
import { expect, test } from 'vitest';
import { authorize, BROWSER_CLIENT, codeFor, exchangeCode, silently } from './support/code-flow.js';
import { outcome, send } from './support/http.js';
import { OLD_SECRET, oldRefresh } from './support/old-tokens.js';
import { beginEnrolment, recoveryCodesOn } from './support/second-factor.js';
import { DEMO_CLIENT, Site } from './support/site.js';
import { describeOnPostgres, testScope } from './support/suites.js';
import { UserAgent } from './support/user-agent.js';

const [REFUSED, DOWN] = ['400 invalid_grant', '503 temporarily_unavailable'];

test('after the one command nothing from before works, and running servers go on', async () => {
  const site = await Site.running(testScope());
  await site.cli('keys import-legacy --secret-stdin', { input: OLD_SECRET });
  const [auth, agent, waiting] = [
    await site.addClient(BROWSER_CLIENT),
    new UserAgent(site.url),
    new UserAgent(site.url),
  ];
  const code = await codeFor(agent, auth);
  await authorize(waiting, site.url, auth);
  const tokens = await site.tokens();
  const others = [
    (await site.clientToken()).body,
    await site.tokens('john.doe', 'jwtpass', { auth: ['demo-opaque', 'demo-opaque-secret'] }),
  ];
  for (const token of [tokens, ...others]) expect(outcome(await site.api('/hello', token))).toBe('200');
  const [enrolled, halfway] = [await site.addUser(), await beginEnrolment(site, await site.addUser())];
  const enrolment = await beginEnrolment(site, enrolled);
  const [recovery] = recoveryCodesOn(await enrolment.confirm());
  const nextOtp = enrolment.code(30_000);
  const oldMasterKey = readFileSync(join(site.env.KEYTURN_DATA_DIR, 'master.key'), 'utf8');

  expect((await site.attempt('after-leak')).status).toBe(2);
  expect(await site.cli('after-leak --yes')).toEqual({ legacyKeyRemoved: true, authenticatorsVoided: 1 });

  for (const token of [tokens, ...others])
    await expect.poll(() => site.api('/hello', token).then(outcome)).toBe('401 invalid_token');
  expect(outcome(await site.refresh(tokens))).toBe(REFUSED);
  expect(outcome(await site.refresh(await oldRefresh({ user_name: 'john.doe', client_id: DEMO_CLIENT[0] })))).toBe(
    REFUSED,
  );
  expect(outcome(await exchangeCode(site, code, { auth }))).toBe(REFUSED);
  expect(await silently(agent, auth)).toBe('login_required');
  expect((await waiting.submit({ username: 'john.doe', password: 'jwtpass' })).status).toBe(403);
  expect((await halfway.confirm()).text).toContain('This page has expired');
  expect(outcome(await site.signIn(...enrolled))).toBe('400 mfa_required');
  expect(outcome(await site.signIn(...enrolled, { form: { otp: nextOtp } }))).toBe(REFUSED);
  expect((await site.attempt('keys list', { env: { KEYTURN_MASTER_KEY: oldMasterKey } })).stderr).toContain(
    'not the master key',
  );
  expect(await site.cli('sessions list')).toEqual([]);

  expect(outcome(await site.signIn(...enrolled, { form: { otp: recovery } }))).toBe('200');
  expect(outcome(await site.api('/hello', await site.tokens()))).toBe('200');
  // A server that starts now has the new cookie keys, so this works only if the running one has them too.
  await codeFor(new UserAgent(site.url, [site.url, (await site.startPeer()).url]), auth);
});

test('a server whose key file is replaced after the command goes on with no restart', async () => {
  const site = await Site.create(testScope());
  const [old, next] = [randomBytes(32), randomBytes(32)].map((key) => key.toString('base64'));
  site.env.KEYTURN_MASTER_KEY_FILE = site.write('master.key', old);
  await site.startAuth();
  await site.cli('after-leak --yes --key-stdin', { input: next });
  await expect.poll(() => site.signIn().then(outcome)).toBe(DOWN);
  site.write('master.key', next);
  await expect.poll(() => site.signIn().then(outcome)).toBe('200');
});

describeOnPostgres('with the master key in the settings', (database) => {
  test('the command needs a new one, and a server without it trusts no leaked key and tells the guards', async () => {
    const site = await Site.running(testScope(), database);
    const tokens = await site.tokens();
    const halfway = await beginEnrolment(site, await site.addUser());
    expect(outcome(await site.api('/hello', tokens))).toBe('200');
    expect((await site.attempt('after-leak --yes')).stderr).toContain('--key-stdin');
    expect(
      (await site.attempt('after-leak --yes --key-stdin', { input: site.env.KEYTURN_MASTER_KEY })).stderr,
    ).toContain('the one in use');
    const KEYTURN_MASTER_KEY = randomBytes(32).toString('base64');
    await site.cli('after-leak --yes --key-stdin', { input: KEYTURN_MASTER_KEY });
    await expect.poll(() => site.api('/hello', tokens).then(outcome)).toBe('401 invalid_token');
    expect((await send(`${site.url}/.well-known/jwks.json`)).text).not.toContain(
      decodeProtectedHeader(tokens.access_token).kid,
    );
    expect(outcome(await site.clientToken())).toBe(DOWN);
    expect(outcome(await site.refresh(tokens))).toBe(DOWN);
    expect(outcome(await site.admin('GET', '/users'))).toBe(DOWN);
    expect((await halfway.confirm()).status).toBe(503);
    expect((await send(`${site.url}/ready`)).status).toBe(503);
    await site.auth.stop();
    await site.startAuth({ env: { KEYTURN_MASTER_KEY } });
    expect(outcome(await site.refresh(tokens))).toBe(REFUSED);
    expect(outcome(await site.signIn())).toBe('200');
  });
});
