import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import pg from 'pg';
import { expect, test } from 'vitest';
import { isOutage } from '../packages/service/dist/database/errors.js';
import { openDatabase } from '../packages/service/dist/database/open.js';
import { authorize, BROWSER_CLIENT, exchangeCode } from './support/code-flow.js';
import { query } from './support/databases.js';
import { outcome, send } from './support/http.js';
import { tokenIn } from './support/mail.js';
import { OLD_SECRET, oldRefresh, oldToken } from './support/old-tokens.js';
import { until } from './support/processes.js';
import { beginEnrolment, recoveryCodesOn } from './support/second-factor.js';
import { DEMO_CLIENT, PASSWORD, Site } from './support/site.js';
import { describeOnPostgres, testScope } from './support/suites.js';
import { UserAgent } from './support/user-agent.js';

const JOHN = { username: 'john.doe', password: 'jwtpass' };

/** Pages of the code flow, each as it stands just before its next request. */
async function browserRequests(site) {
  const auth = await site.addClient(BROWSER_CLIENT);
  const atForm = async () => {
    const agent = new UserAgent(site.url);
    await authorize(agent, site.url, auth, { scope: 'openid read' });
    return agent;
  };
  const signedIn = async () => {
    const agent = await atForm();
    return { agent, code: (await agent.submit(JOHN)).leftTo.searchParams.get('code') };
  };
  const [{ agent: returning, code }, { agent: leaving }] = [await signedIn(), await signedIn()];
  const { access_token: bearer } = (await exchangeCode(site, (await signedIn()).code, { auth })).body;
  await leaving.open(`${site.url}/oauth/logout`);
  return {
    'a first authorization': () => authorize(new UserAgent(site.url), site.url, auth),
    'the sign-in form': (await atForm()).filledIn(JOHN),
    'a returning browser': () => authorize(returning, site.url, auth),
    'a code': () => exchangeCode(site, code, { auth }),
    userinfo: () => send(`${site.url}/oauth/userinfo`, { bearer }),
    'the logout page': () => returning.open(`${site.url}/oauth/logout`),
    'a confirmed logout': leaving.filledIn({ logout: 'yes' }),
  };
}

async function otherRequests(site) {
  await site.cli('keys import-legacy --secret-stdin', { input: OLD_SECRET });
  const johns = { user_name: JOHN.username, client_id: DEMO_CLIENT[0] };
  const [oldAccess, old] = [await oldToken(johns), await oldRefresh(johns)];
  const enrolled = await site.addUser();
  const [otp] = recoveryCodesOn(await (await beginEnrolment(site, enrolled)).confirm());
  const [tokens, doomed] = [await site.tokens(), await site.tokens()];
  const bearer = tokens.access_token;
  const byHeaders = { method: 'POST', headers: { 'x-auth-username': JOHN.username, 'x-auth-password': JOHN.password } };
  const opaque = (await send(`${site.url}/api/v1/authenticate`, byHeaders)).body.token;
  const [forgetful] = await site.addUser();
  const token = tokenIn((await site.admin('POST', `/users/${forgetful}/password-reset`, {})).body.link);
  const [unverified] = await site.addUser({ email: 'unverified@example.org' });
  const proof = tokenIn((await site.admin('POST', `/users/${unverified}/email-verification`, {})).body.link);
  const temporary = await site.addUser({ temporary: true });
  const newcomer = { username: 'newcomer', email: 'newcomer@example.org', password: PASSWORD };
  const rotated = await site.addClient();
  await site.admin('POST', `/clients/${rotated[0]}/secret`, { keepOld: '1h' });
  const atAccount = new UserAgent(site.url);
  await atAccount.open(`${site.url}/account`);
  return {
    'the password grant': () => site.signIn(),
    'a recovery code': () => site.signIn(...enrolled, { form: { otp } }),
    'an old secret': () => site.clientToken(rotated),
    'a refresh': () => site.refresh(tokens),
    'an old refresh token': () => site.refresh(old),
    'an old access token': () => site.oauth('check_token', { token: oldAccess }),
    introspection: () => site.oauth('introspect', { token: bearer }),
    revocation: () => site.oauth('revoke', { token: doomed.refresh_token }),
    'a JSON login': () => send(`${site.url}/login`, { json: JOHN }),
    'a Basic login': () => send(`${site.url}/api/token`, { auth: Object.values(JOHN) }),
    'a login by headers': () => send(`${site.url}/api/v1/authenticate`, byHeaders),
    registration: () => send(`${site.url}/api/user`, { json: newcomer }),
    'the account page': atAccount.filledIn(JOHN),
    'a reset': () => send(`${site.url}/account/reset`, { json: { token, newPassword: 'a good new one' } }),
    'a verification': () => send(`${site.url}/account/verify`, { json: { token: proof } }),
    'a temporary password': () => site.signIn(...temporary, { form: { new_password: 'a good new one' } }),
    'the own profile': () => send(`${site.url}/account/profile`, { bearer }),
    'the own apps': () => send(`${site.url}/account/apps`, { bearer }),
    'the own sessions': () => send(`${site.url}/account/sessions`, { bearer }),
    'the admin API': () => site.admin('GET', '/users'),
    'an opaque token at the API': () => site.api('/hello', { access_token: opaque }),
    'Basic at the API': () => site.api('/hello', undefined, { auth: Object.values(JOHN) }),
  };
}

test('what the drivers throw is told apart: an outage, or a fault that no retry mends', async () => {
  const scope = testScope();
  const directory = scope.directory();
  async function failureOf(location, ...statements) {
    const db = await openDatabase(location, 20);
    scope.defer(() => db.destroy());
    const last = statements.pop();
    for (const statement of statements) await db.raw(statement);
    const error = await db.raw(last).catch((thrown) => thrown);
    return `${error.code}: ${isOutage(error) ? 'outage' : 'fault'}`;
  }
  const file = join(directory, 'any.db');
  expect(await failureOf({ url: `postgres:///any?host=${directory}` }, 'select 1')).toBe('ENOENT: outage');
  expect(await failureOf({ file }, 'selec 1')).toBe('SQLITE_ERROR: fault');
  expect(await failureOf({ file }, 'pragma query_only = on', 'create table t (a)')).toBe('SQLITE_READONLY: outage');
  expect(await failureOf({ file }, 'pragma max_page_count = 1', 'create table t (a)')).toBe('SQLITE_FULL: outage');
  expect(await failureOf({ file }, 'begin immediate', 'begin')).toBe('SQLITE_ERROR: fault');
  expect(await failureOf({ file }, 'create table t (a)')).toBe('SQLITE_BUSY: outage');
});

describeOnPostgres('while the database is down', (database) => {
  test('every way to get or use a token answers 503, and the same request works afterwards', async () => {
    const site = await Site.running(testScope(), database);
    const requests = Object.entries({ ...(await otherRequests(site)), ...(await browserRequests(site)) });
    const answers = async () => {
      const seen = {};
      for (const [name, request] of requests) {
        const { status, headers, leftTo } = await request();
        const isDone = leftTo ? leftTo.searchParams.has('code') : status < 300;
        seen[name] = isDone ? 'done' : `${leftTo ?? status}, retry after ${headers?.['retry-after']}`;
      }
      return seen;
    };
    const all = (answer) => Object.fromEntries(requests.map(([name]) => [name, answer]));

    await database.postgres.crash();
    expect(await answers()).toEqual(all('503, retry after 1'));
    await database.postgres.start();
    await expect.poll(async () => (await send(`${site.url}/ready`)).status).toBe(200);
    expect(await answers()).toEqual(all('done'));
  });

  test('a database that takes no connections, holds a lock too long or is a standby gives 503 too', async () => {
    const site = await Site.create(testScope(), database);
    await site.startAuth();
    const url = site.env.KEYTURN_DATABASE_URL;
    const [name, other] = [new URL(url).pathname.slice(1), new URL('/postgres', url).href];
    const [tokens, spare] = [await site.tokens(), await site.tokens()];
    const refresh = () => site.refresh(tokens).then(outcome);
    async function alter(how) {
      await query(other, `alter database ${name} ${how}`);
      await query(other, 'select pg_terminate_backend(pid, 5000) from pg_stat_activity where datname = $1', [name]);
    }
    /** Until the server has met this error, every refresh must be told to come back. */
    const expectOutage = (code, route = 'token') =>
      until(async () => {
        expect(await refresh()).toBe('503 temporarily_unavailable');
        if (route === 'revoke')
          expect(outcome(await site.oauth(route, { token: spare.refresh_token }))).toBe('503 temporarily_unavailable');
        return new RegExp(`"route":"/oauth/${route}".*"code":"${code}"`).test(site.auth.stdout);
      }, code);

    await alter('allow_connections false');
    await expectOutage('55000');
    await alter('allow_connections true');

    await alter("set lock_timeout = '20ms'");
    const locker = new pg.Client(url);
    await locker.connect();
    await locker.query('set lock_timeout = 0; begin; lock table sessions');
    await expectOutage('55P03').finally(() => locker.end());

    const [{ data_directory }] = await query(other, 'show data_directory');
    await database.postgres.process.stop('SIGINT');
    writeFileSync(join(data_directory, 'standby.signal'), '');
    await database.postgres.start();
    // A refresh is turned away before it writes.
    await expectOutage('25006', 'revoke');
    await query(other, 'select pg_promote()');
    await expect.poll(refresh).toBe('200');
  });
});
