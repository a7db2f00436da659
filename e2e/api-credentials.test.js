import { generateKeyPairSync } from 'node:crypto';
import { beforeAll, describe, expect, test } from 'vitest';
import { startIssuer } from '../packages/guard/test/fake-issuer.js';
import { outcome } from './support/http.js';
import { OLD_KEY, OLD_SECRET, oldRefresh, oldToken } from './support/old-tokens.js';
import { KEYTURN_API, Site } from './support/site.js';
import { suiteScope, testScope } from './support/suites.js';

const scope = suiteScope();
const INVALID = '401 invalid_token';
let site;

beforeAll(async () => {
  site = await Site.running(scope);
});

/** Another resource server of the same issuer. */
async function apiWith({ env, apiSettings }) {
  const own = await Site.create(testScope(), { env: { KEYTURN_ISSUER: site.url, ...env }, apiSettings });
  await own.startApi();
  return own;
}

describe('modes', () => {
  test('Basic credentials are remembered, and still revoked', async () => {
    const auth = await site.addUser();
    const hello = (credentials = auth) => site.api('/hello', undefined, { auth: credentials }).then(outcome);
    expect([await hello(), await hello(), await hello([auth[0], 'wrong'])]).toEqual(['200', '200', '401 unauthorized']);
    expect((await site.admin('GET', `/sessions?user=${auth[0]}`)).body.items).toHaveLength(1);
    await site.admin('PATCH', `/users/${auth[0]}`, { enabled: false });
    await expect.poll(hello).toBe('401 unauthorized');
  });

  test.each([
    ['bearer', [200, 401, 401]],
    ['basic', [401, 200, 401]],
    ['basic,bearer', [200, 200, 401]],
    ['none', [200, 200, 200]],
  ])('%s', async (modes, expected) => {
    const own = await apiWith({ env: { KEYTURN_API_MODES: modes } });
    const answers = [
      await own.api('/hello', await site.tokens()),
      await own.api('/hello', undefined, { auth: ['john.doe', 'jwtpass'] }),
      await own.api('/hello'),
    ];
    expect(answers.map(({ status }) => status)).toEqual(expected);
    expect((await own.resourceServer.stop()).stdout.includes('every route is open')).toBe(modes === 'none');
  });

  test('none is refused off loopback', async () => {
    const env = { KEYTURN_API_MODES: 'none', KEYTURN_API_HOST: '0.0.0.0' };
    expect(await site.attempt('routes', { bin: KEYTURN_API, env })).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('loopback'),
    });
  });
});

test('another issuer’s tokens are read with its own keys, audience and claim paths', async () => {
  const other = await startIssuer(testScope());
  const mapping = { authoritiesClaim: 'realm_access.roles', usernameClaim: 'upn' };
  const own = await apiWith({ apiSettings: { otherIssuers: [{ issuer: other.url, audience: 'api', ...mapping }] } });
  const claims = { upn: 'ada', scp: ['read'], realm_access: { roles: ['STANDARD_USER'] } };
  const ask = async (path, changes) => own.api(path, { access_token: await other.sign({ ...claims, ...changes }) });
  expect((await ask('/info')).body).toMatchObject({
    username: 'ada',
    scopes: ['read'],
    authorities: ['STANDARD_USER'],
  });
  const answers = [
    await own.api('/springjwt/cities', await site.tokens()),
    await ask('/springjwt/cities'),
    await ask('/hello', { aud: 'testjwtresourceid' }),
    await ask('/hello', { iss: site.url, aud: 'testjwtresourceid' }),
  ];
  expect(answers.map(outcome)).toEqual(['200', '200', INVALID, INVALID]);
});

const pair = generateKeyPairSync('rsa', { modulusLength: 2048 });

test.each([
  ['KEYTURN_API_LEGACY_SECRET', OLD_SECRET, OLD_KEY],
  ['KEYTURN_API_LEGACY_PEM', pair.publicKey.export({ type: 'spki', format: 'pem' }), pair.privateKey],
])('the old server’s access tokens pass only with %s, beside the new ones', async (name, value, key) => {
  const own = await apiWith({ env: { [`${name}_FILE`]: site.write(name, value) } });
  const claims = { aud: ['testjwtresourceid'] };
  const old = { access_token: await oldToken(claims, key) };
  const answers = [
    await own.api('/hello', old),
    await own.api('/hello', await site.tokens()),
    await site.api('/hello', old),
    await own.api('/hello', { access_token: (await oldRefresh(claims, key)).refresh_token }),
    await own.api('/hello', { access_token: await oldToken(claims, key === OLD_KEY ? pair.privateKey : OLD_KEY) }),
  ];
  expect(answers.map(outcome)).toEqual(['200', '200', INVALID, INVALID, INVALID]);
});

test('a token in the query counts only when switched on, and stays out of the log and of errors', async () => {
  const own = await apiWith({ apiSettings: { queryToken: true } });
  const { access_token } = await site.tokens();
  const query = `?access_token=${access_token}`;
  const answers = [
    await site.api(`/hello${query}`),
    await own.api(`/hello${query}`),
    await own.api(`/springjwt/users${query}`),
  ];
  expect(answers.map(outcome)).toEqual(['401 unauthorized', '200', '403 access_denied']);
  expect(answers[2].text + (await own.resourceServer.stop()).stdout).not.toContain(access_token);
});
