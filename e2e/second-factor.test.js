import { createGuard, secondFactor } from '@keyturn/guard';
import { decodeJwt } from 'jose';
import { beforeAll, expect, test } from 'vitest';
import { atOnce, outcome, send, tally } from './support/http.js';
import { startWithClock } from './support/in-process.js';
import { beginEnrolment, recoveryCodesOn } from './support/second-factor.js';
import { Site } from './support/site.js';
import { describeOnEachDatabase, suiteScope } from './support/suites.js';

const BAD = '400 invalid_grant';

describeOnEachDatabase('a second factor', (database) => {
  const scope = suiteScope();
  let site;
  let server;

  beforeAll(async () => {
    site = await Site.create(scope, database);
    server = await startWithClock(site);
  });

  async function enrolled() {
    const [username, password] = await site.addUser();
    const before = await site.tokens(username, password);
    const { secret, code, confirm } = await beginEnrolment(site, [username, password], server.store.now);
    expect((await confirm('wrong')).status).toBe(400);
    const recovery = recoveryCodesOn(await confirm());
    await server.travel(30_000);
    return {
      username,
      password,
      before,
      secret,
      code,
      recovery,
      signIn: (otp) => site.signIn(username, password, { form: { otp } }),
    };
  }

  test('the password grant asks for the code, the token says that it was given, and a rule can demand it', async () => {
    const { signIn, code, before, username } = await enrolled();
    expect([await signIn(), await site.signIn(username, 'wrong'), await site.refresh(before)].map(outcome)).toEqual([
      '400 mfa_required',
      BAD,
      BAD,
    ]);
    const { access_token } = (await site.refresh((await signIn(code())).body)).body;
    expect(decodeJwt(access_token).amr).toEqual(['pwd', 'otp', 'mfa']);
    const guard = createGuard({ issuer: site.url, audience: 'testjwtresourceid' });
    scope.defer(guard.close);
    const check = (token) => guard.check({ headers: { authorization: `Bearer ${token}` } }, secondFactor);
    expect((await check(access_token)).username).toBe(username);
    await expect(check((await site.tokens()).access_token)).rejects.toMatchObject({ status: 403 });
  });

  test('a code works once, even in a race, and so does a recovery code; neither is stored in the clear', async () => {
    const { signIn, code, recovery, secret, username } = await enrolled();
    for (const otp of [code(), recovery[3].toLowerCase()])
      expect(tally(await atOnce(3, () => signIn(otp)))).toEqual({ 200: 1, [BAD]: 2 });
    const stored = JSON.stringify(await server.store.db('users').where({ username }));
    for (const text of [secret, recovery[0].replaceAll('-', '')]) expect(stored).not.toContain(text);
  });

  test('guesses are throttled, though the password is right', async () => {
    const { signIn, code } = await enrolled();
    expect(tally(await atOnce(9, () => signIn('not it')))).toEqual({ [BAD]: 5, '429 temporarily_unavailable': 4 });
    expect((await signIn(code())).status).toBe(429);
  });

  test('routes that cannot carry a code refuse the user, until an operator resets it', async () => {
    const { username, password, signIn } = await enrolled();
    await site.startApi();
    const answers = [
      await send(`${site.url}/login`, { json: { username, password } }),
      await send(`${site.url}/api/token`, { auth: [username, password] }),
      await send(`${site.url}/api/v1/authenticate`, {
        method: 'POST',
        headers: { 'x-auth-username': username, 'x-auth-password': password },
      }),
      await site.api('/hello', undefined, { auth: [username, password] }),
    ];
    expect(answers.map(outcome)).toEqual([...Array(3).fill('401 mfa_required'), '401 unauthorized']);
    await site.cli(`users reset-second-factor ${username}`);
    expect(outcome(await signIn())).toBe('200');
  });
});
