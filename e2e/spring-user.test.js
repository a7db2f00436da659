import { beforeAll, expect, test } from 'vitest';
import { BROWSER_CLIENT, tokensFor } from './support/code-flow.js';
import { outcome, send } from './support/http.js';
import { startWithClock } from './support/in-process.js';
import { OLD_SECRET, oldRefresh, oldToken } from './support/old-tokens.js';
import { Site } from './support/site.js';
import { suiteScope } from './support/suites.js';
import { UserAgent } from './support/user-agent.js';

/** In the order in which Spring's FixedPrincipalExtractor tries them. */
const NAME_KEYS = ['user', 'username', 'userid', 'user_id', 'login', 'id', 'name'];

const scope = suiteScope();
let site;
let reader;
const user = (bearer, query = '') => send(`${site.url}/user${query}`, { bearer });

beforeAll(async () => {
  site = await Site.create(scope);
  const server = await startWithClock(site, { claims: () => ({ user: 'forged', id: 7, name: 'forged' }) });
  reader = await site.addUser({ username: 'reader', authorities: ['ROLE_USER'] });
  await site.addClient({ id: 'mobile-app' });
  await site.cli('keys import-legacy --secret-stdin', { input: OLD_SECRET });
  await server.watcher.sync();
});

test.each(['spring', 'rfc9068', 'opaque'])('/user describes a user’s and a client’s %s token', async (tokenProfile) => {
  const auth = await site.addClient({ tokenProfile, authorities: ['ROLE_JOB'] });
  const { access_token } = await site.tokens(...reader, { auth });
  const { body, text, headers } = await user(access_token);
  const authorities = [{ authority: 'ROLE_USER' }];
  const principal = tokenProfile === 'opaque' ? { username: 'reader', authorities, enabled: true } : 'reader';
  expect(body).toMatchObject({
    name: 'reader',
    principal,
    authorities,
    clientOnly: false,
    userAuthentication: { name: 'reader', principal, authorities },
    oauth2Request: { clientId: auth[0], scope: ['read', 'write'], resourceIds: ['testjwtresourceid'] },
  });
  expect(NAME_KEYS.filter((key) => key in body)).toEqual(['name']);
  expect(text).not.toContain(access_token);
  expect(headers['cache-control']).toBe('no-store');

  expect((await user((await site.clientToken(auth)).body.access_token)).body).toMatchObject({
    name: auth[0],
    principal: auth[0],
    authorities: [{ authority: 'ROLE_JOB' }],
    clientOnly: true,
    userAuthentication: null,
  });
});

test('a client with a user’s name gets nothing of that user, and an empty list that keeps ROLE_USER away', async () => {
  const { access_token } = (await site.clientToken(await site.addClient({ id: 'reader' }))).body;
  expect((await user(access_token)).body).toMatchObject({
    authorities: [],
    clientOnly: true,
    userAuthentication: null,
  });
});

test('an authority with a comma, which Spring would split, is left out', async () => {
  const { access_token } = await site.tokens(...(await site.addUser({ authorities: ['x,ROLE_ADMIN', 'ROLE_USER'] })));
  expect((await user(access_token)).body.authorities).toEqual([{ authority: 'ROLE_USER' }]);
});

test('the old server’s access tokens are described too', async () => {
  expect((await user(await oldToken())).body).toMatchObject({
    name: 'reader',
    authorities: [{ authority: 'ROLE_USER' }],
    oauth2Request: { clientId: 'mobile-app', scope: ['read'] },
  });
  expect((await user(await oldToken({ user_name: undefined, authorities: undefined }))).body).toMatchObject({
    name: 'mobile-app',
    authorities: [],
    clientOnly: true,
  });
});

test('an API can name its audience, and a token with none is for every API', async () => {
  expect(outcome(await user(await oldToken(), '?audience=catalog-api'))).toBe('200');
  expect(outcome(await user(await oldToken(), '?audience=orders'))).toBe('401 invalid_token');
  expect(outcome(await user(await oldToken({ aud: undefined }), '?audience=orders'))).toBe('200');
});

test('what gives no access to an API is refused', async () => {
  const tokens = await site.tokens();
  const admin = await site.tokens('super.admin', 'jwtpass', { auth: ['keyturn-admin', ''] });
  expect(outcome(await user(undefined))).toBe('401 unauthorized');
  expect(outcome(await user(tokens.refresh_token))).toBe('401 invalid_token');
  expect(outcome(await user((await oldRefresh()).refresh_token))).toBe('401 invalid_token');
  expect(outcome(await user(admin.access_token))).toBe('401 invalid_token');
  await site.oauth('revoke', { token: tokens.access_token });
  expect(outcome(await user(tokens.access_token))).toBe('401 invalid_token');
});

test('an ID token is refused, and so is an access token that gives identity alone', async () => {
  const auth = await site.addClient({ ...BROWSER_CLIENT, firstParty: false });
  const tokens = await tokensFor(new UserAgent(site.url), site, auth, { scope: 'openid' });
  expect((await user(tokens.id_token)).body.error_description).toContain('is an ID token');
  expect((await user(tokens.access_token)).body.error_description).toContain('is only for keyturn-userinfo');
});
