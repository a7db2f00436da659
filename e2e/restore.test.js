import { copyFileSync, cpSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { decodeJwt, decodeProtectedHeader } from 'jose';
import { beforeAll, describe, expect, test, vi } from 'vitest';
import { sweep } from '../packages/auth-server/dist/storage/sweep.js';
import { FIXTURE_ENV } from './fixtures/settings.js';
import { BROWSER_CLIENT, tokensFor } from './support/code-flow.js';
import { query } from './support/databases.js';
import { outcome, send } from './support/http.js';
import { DAY, HOUR, startWithClock } from './support/in-process.js';
import { OLD_SECRET, oldToken } from './support/old-tokens.js';
import { DEMO_CLIENT, Site } from './support/site.js';
import { describeOnEachDatabase, describeOnPostgres, suiteScope, testScope } from './support/suites.js';
import { UserAgent } from './support/user-agent.js';

const [REVOKED, ENDED] = ['401 invalid_token', '400 invalid_grant'];

const hello = (site, tokens) => site.api('/hello', tokens).then(outcome);
const expectRevoked = (site, tokens) =>
  vi.waitFor(async () => expect(await hello(site, tokens)).toBe(REVOKED), { timeout: 15_000 });
const restoresOf = async (site) => (await site.admin('GET', '/audit?event=database.restored')).body.items;

describeOnEachDatabase('after a restore, with a guard that keeps running', (database) => {
  const scope = suiteScope();
  const [users, lost] = [{}, {}];
  let site;
  let clients;
  let agent;

  async function restore() {
    await site.auth.stop();
    if (database.postgres) site.env.KEYTURN_DATABASE_URL = await database.postgres.newDatabase();
    else rmSync(join(site.env.KEYTURN_DATA_DIR, 'keyturn.db'));
    await site.cli('restore all.gz');
  }

  beforeAll(async () => {
    site = await Site.running(scope, database);
    for (const name of ['revoked', 'disabled', 'early', 'other']) users[name] = await site.addUser();
    clients = { revoked: await site.addClient(), browser: await site.addClient(BROWSER_CLIENT) };
    clients.wide = await site.addClient({ audiences: ['orders', 'stock'] });
    lost.known = await site.tokens();
    await site.cli('backup all.gz');

    await site.oauth('revoke', { token: lost.known.refresh_token });
    await site.admin('DELETE', `/clients/${clients.revoked[0]}/sessions`);
    for (const name of ['revoked', 'disabled']) await site.admin('DELETE', `/users/${users[name][0]}/sessions`);
    await expectRevoked(site, lost.known);
    for (const name of ['disabled', 'early']) lost[name] = await site.tokens(...users[name]);
    for (const name of ['kept', 'byClient', 'byId', 'byOwner'])
      lost[name] = await site.tokens(...users.other, { form: { scope: 'read' } });
    lost.narrow = await site.tokens(...users.other, { auth: clients.wide, form: { audience: 'stock' } });
    lost.ofClient = (await site.clientToken(clients.revoked)).body;
    agent = new UserAgent(site.url);
    lost.browser = await tokensFor(agent, site, clients.browser);
    lost.hinted = await tokensFor(new UserAgent(site.url), site, clients.browser);

    await restore();
    await site.cli(`sessions revoke --user ${users.early[0]}`);
    await site.startAuth();
    await expectRevoked(site, lost.early);
  });

  test('a user, a client and a session whose revocation was lost get tokens that work', async () => {
    expect(await hello(site, await site.tokens(...users.revoked))).toBe('200');
    expect(await hello(site, (await site.clientToken(clients.revoked)).body)).toBe('200');
    const { body: next } = await site.refresh(lost.known);
    expect(await hello(site, next)).toBe('200');
    await site.admin('DELETE', `/sessions/${decodeJwt(next.access_token).sid}`);
    await expectRevoked(site, next);
  });

  test('a session that the backup lacks goes on, no wider than it was', async () => {
    expect((await site.oauth('introspect', { token: lost.kept.refresh_token })).body.active).toBe(true);
    const { body } = await site.refresh(lost.kept);
    expect(body.scope).toBe('read');
    expect(await hello(site, body)).toBe('200');
    expect(outcome(await site.refresh(body, { form: { scope: 'write' } }))).toBe('400 invalid_scope');
    const { body: narrow } = await site.refresh(lost.narrow, { auth: clients.wide });
    expect(decodeJwt(narrow.access_token).aud).toEqual(['stock']);
  });

  test('revoking a user reaches the tokens and sessions that the backup lacks, for good', async () => {
    expect(await hello(site, lost.disabled)).toBe('200');
    await site.admin('PATCH', `/users/${users.disabled[0]}`, { enabled: false });
    await expectRevoked(site, lost.disabled);
    await site.admin('PATCH', `/users/${users.disabled[0]}`, { enabled: true });
    expect(outcome(await site.refresh(lost.disabled))).toBe(ENDED);
    expect(outcome(await site.refresh(lost.early))).toBe(ENDED);
    expect((await site.oauth('introspect', { token: lost.disabled.access_token })).body).toEqual({ active: false });
  });

  test('revoking a client reaches its own token', async () => {
    expect(await hello(site, lost.ofClient)).toBe('200');
    await site.admin('DELETE', `/clients/${clients.revoked[0]}/sessions`);
    await expectRevoked(site, lost.ofClient);
  });

  test.each([
    ['byClient', (tokens) => site.oauth('revoke', { token: tokens.refresh_token })],
    ['byId', (tokens) => site.admin('DELETE', `/sessions/${decodeJwt(tokens.access_token).sid}`)],
    [
      'byOwner',
      ({ access_token: bearer }) =>
        send(`${site.url}/account/sessions/${decodeJwt(bearer).sid}`, { method: 'DELETE', bearer }),
    ],
    ['browser', () => agent.open('/oauth/logout')],
    ['hinted', ({ id_token }) => send(`${site.url}/oauth/logout?id_token_hint=${id_token}`)],
  ])('a session that the backup lacks can be ended: %s', async (name, end) => {
    const tokens = lost[name];
    expect(await hello(site, tokens)).toBe('200');
    await end(tokens);
    await expectRevoked(site, tokens);
    expect(outcome(await site.refresh(tokens, { auth: tokens.id_token ? clients.browser : DEMO_CLIENT }))).toBe(ENDED);
  });

  test('a made-up browser cookie stores nothing', async () => {
    const head = async () => (await send(`${site.url}/oauth/revocations`)).body.cursor;
    const before = await head();
    await send(`${site.url}/oauth/logout`, { headers: { cookie: `keyturn_browser=${'a'.repeat(36)}` } });
    expect(await head()).toBe(before);
  });

  test('a second restore of the same backup learns from the guard what the first one issued and revoked', async () => {
    const leaked = await site.tokens();
    const { kid } = decodeProtectedHeader(leaked.access_token);
    await site.admin('DELETE', `/keys/${kid}`);
    await expectRevoked(site, leaked);
    const between = await site.tokens(...users.other);
    expect(await hello(site, between)).toBe('200');

    await restore();
    await site.cli(`users disable ${users.other[0]}`);
    await site.startAuth();
    await expectRevoked(site, between);
    await expect.poll(async () => (await send(`${site.url}/.well-known/jwks.json`)).text).not.toContain(kid);
    expect(await hello(site, await site.tokens())).toBe('200');
  });
});

/** Loses a revocation and a sign-in by `goBack`, and checks both promises. */
async function expectNoticed(site, keep, goBack, cause) {
  expect(await hello(site, await site.tokens())).toBe('200');
  await keep();
  const revoked = await site.tokens();
  await site.admin('DELETE', '/users/john.doe/sessions');
  await expectRevoked(site, revoked);
  const lost = await site.tokens();
  await goBack();
  await expect.poll(() => restoresOf(site)).toMatchObject([{ detail: { cause } }]);
  await expect.poll(async () => hello(site, await site.tokens())).toBe('200');
  await site.admin('PATCH', '/users/john.doe', { enabled: false });
  await expectRevoked(site, lost);
}

describe('a restore that Keyturn is not told of', () => {
  /** Writes into the files that are there, as a disk's snapshot does. */
  const putBack = (from, to) => {
    for (const name of readdirSync(to)) writeFileSync(join(to, name), readFileSync(join(from, name)));
  };

  test.each([
    ['its file has been overwritten', (from, to) => copyFileSync(join(from, 'keyturn.db'), join(to, 'keyturn.db'))],
    ['a guard has read further in the feed', putBack],
    ['an operator said so', (from, to, site) => [putBack(from, to), site.cli('after-restore')][1]],
  ])('on SQLite: %s', async (cause, copy) => {
    const site = await Site.running(testScope());
    const [data, saved] = [site.env.KEYTURN_DATA_DIR, join(site.directory, 'saved')];
    const whileStopped = (run) => async () => {
      await site.auth.stop();
      await run();
      await site.startAuth();
    };
    const keep = whileStopped(() => cpSync(data, saved, { recursive: true }));
    await expectNoticed(
      site,
      keep,
      whileStopped(() => copy(saved, data, site)),
      cause,
    );
  });

  test('on SQLite: a file from another restore of the same backup is copied over, whichever is further', async () => {
    const site = await Site.create(testScope());
    const file = join(site.env.KEYTURN_DATA_DIR, 'keyturn.db');
    await site.cli('keys rotate');
    const original = readFileSync(file);
    async function openedOn(bytes) {
      writeFileSync(file, bytes);
      await site.cli('migrate');
      const restores = await site.cli('audit --event database.restored');
      return { restores: restores.length, bytes: readFileSync(file), mark: readFileSync(`${file}-mark`) };
    }
    await site.cli('after-restore');
    const siblings = [await openedOn(original), await openedOn(original)];
    for (const [replaced, copied] of [siblings, siblings.toReversed()]) {
      writeFileSync(`${file}-mark`, replaced.mark);
      expect((await openedOn(copied.bytes)).restores).toBe(2);
    }
  });

  test('on SQLite: a file from before the upgrade is copied over', async () => {
    const site = await Site.create(testScope(), { env: FIXTURE_ENV });
    mkdirSync(site.env.KEYTURN_DATA_DIR);
    const old = gunzipSync(readFileSync(join(import.meta.dirname, 'fixtures/0.1.0/keyturn.db.gz')));
    site.write('data/keyturn.db', old);
    await site.cli('sessions revoke --user john.doe');
    site.write('data/keyturn.db', old);
    await site.cli('migrate');
    expect(await site.cli('audit --event database.restored')).toHaveLength(1);
  });
});

describe('what only the lost time knew', () => {
  /** Gives the server that runs on the restored database. */
  async function restoredAfter(lose, options) {
    const site = await Site.create(testScope());
    const first = Object.assign(new Site(), site, { scope: testScope() });
    await startWithClock(first, options);
    await site.cli('backup all.gz');
    const tokens = await lose(site);
    await first.scope.close();
    rmSync(join(site.env.KEYTURN_DATA_DIR, 'keyturn.db'));
    await site.cli('restore all.gz');
    const isActive = async () => (await site.oauth('introspect', { token: tokens.access_token })).body.active;
    return { site, isActive, server: await startWithClock(site, options) };
  }

  test('a directory’s user who comes back under a new id is revoked with their old tokens', async () => {
    const ask = async (username) => ({ outcome: 'accepted', identity: { username, stableId: 'entry 1' } });
    const sources = [{ name: 'staff', signIn: ask }];
    const { site, isActive } = await restoredAfter((site) => site.tokens('pat', 'any'), { sources });
    await site.tokens('pat', 'any');
    expect(await isActive()).toBe(true);
    await site.admin('PATCH', '/users/pat', { enabled: false });
    expect(await isActive()).toBe(false);
  });

  test('a longer lifetime that is set again holds for revocations of the lost tokens', async () => {
    const lengthen = (site) => site.admin('PATCH', `/clients/${DEMO_CLIENT[0]}`, { accessTtl: '20d' });
    const { site, server, isActive } = await restoredAfter(async (site) => {
      await lengthen(site);
      await site.admin('DELETE', '/users/john.doe/sessions');
      return site.tokens();
    });
    await lengthen(site);
    await server.travel(5 * DAY);
    await site.admin('DELETE', '/users/john.doe/sessions');
    await server.travel(10 * DAY);
    await sweep(server.store, server.settings);
    expect(await isActive()).toBe(false);
    const { stderr } = await site.attempt(`sessions revoke ${'0'.repeat(32)}`);
    expect(stderr).toContain('No open session has this id');
  });
});

test('a revocation that one restore undid holds again when a backup that has it is restored', async () => {
  const site = await Site.create(testScope());
  async function runOn(backup, use) {
    if (backup) {
      rmSync(join(site.env.KEYTURN_DATA_DIR, 'keyturn.db'));
      await site.cli(`restore ${backup}`);
    }
    const running = Object.assign(new Site(), site, { scope: testScope() });
    await startWithClock(running);
    return use().finally(() => running.scope.close());
  }
  const [first, user] = await runOn(undefined, async () => {
    const user = await site.addUser();
    await site.cli('backup older.gz');
    return [await site.tokens(...user), user];
  });
  const later = await runOn('older.gz', async () => {
    await site.admin('DELETE', `/users/${user[0]}/sessions`);
    await site.cli('backup newer.gz');
    return site.tokens(...user);
  });
  const undone = await runOn('older.gz', () => site.refresh(first));
  expect(outcome(undone)).toBe('200');
  await runOn('newer.gz', async () => {
    expect(outcome(await site.refresh(undone.body))).toBe(ENDED);
    expect(outcome(await site.refresh(later))).toBe('200');
  });
});

describe('what does not pass for a restore', () => {
  const feed = (site, query) => send(`${site.url}/oauth/revocations?${new URLSearchParams(query)}`);

  test('a made-up ETag or cursor', async () => {
    const site = await Site.create(testScope());
    await startWithClock(site);
    const keys = `"${'0'.repeat(32)}.zzzzzzzz-0..${'0'.repeat(32)}"`;
    expect((await feed(site, { cursor: '9'.repeat(15), keys })).status).toBe(200);
    expect(await restoresOf(site)).toEqual([]);
  });

  test('the ETag and the refresh tokens of a copy that runs under another issuer', async () => {
    const site = await Site.create(testScope());
    await startWithClock(site);
    const tokens = await site.tokens();
    await site.cli('backup all.gz');
    const KEYTURN_MASTER_KEY_FILE = join(site.env.KEYTURN_DATA_DIR, 'master.key');
    const copy = await Site.create(testScope(), { env: { KEYTURN_MASTER_KEY_FILE } });
    await copy.cli(['restore', join(site.directory, 'all.gz')]);
    await startWithClock(copy);
    const foreign = await copy.tokens();
    await copy.admin('DELETE', `/keys/${decodeProtectedHeader(tokens.access_token).kid}`);

    await feed(site, { cursor: 0, keys: (await feed(copy, {})).body.keys });
    expect((await site.oauth('introspect', { token: tokens.access_token })).body.active).toBe(true);
    expect(outcome(await site.refresh(foreign))).toBe(ENDED);
    expect(await restoresOf(site)).toEqual([]);
  });

  test('a session whose row is deleted, or swept after its lifetime was shortened', async () => {
    const site = await Site.create(testScope());
    const server = await startWithClock(site);
    const [deleted, first] = [await site.tokens(), await site.tokens()];
    await server.store
      .db('sessions')
      .where({ id: decodeJwt(deleted.access_token).sid })
      .delete();
    expect(outcome(await site.refresh(deleted))).toBe(ENDED);

    await server.travel(29 * DAY);
    const { body: spent } = await site.refresh(first);
    await site.admin('PATCH', `/clients/${DEMO_CLIENT[0]}`, { refreshTtl: '1d' });
    await site.refresh(spent);
    await site.cli('after-restore');
    await server.travel(4 * DAY);
    await sweep(server.store, server.settings);
    expect(outcome(await site.refresh(spent))).toBe(ENDED);
  });

  test('whoever has an old server’s key can neither list an anchor nor shorten an entry', async () => {
    const site = await Site.create(testScope());
    await site.cli('keys import-legacy --secret-stdin', { input: OLD_SECRET });
    await startWithClock(site);
    const [live, revoked] = [await site.tokens(), await site.tokens('admin.admin')];
    await site.admin('DELETE', '/users/admin.admin/sessions');
    const stamp = decodeJwt(revoked.access_token).stamps[1];
    const claims = { client_id: DEMO_CLIENT[0], user_name: 'john.doe', exp: Math.floor((Date.now() + HOUR) / 1000) };
    for (const jti of [stamp, ...decodeJwt(live.access_token).stamps])
      await site.oauth('revoke', { token: await oldToken({ ...claims, jti }) });
    expect((await site.oauth('introspect', { token: live.access_token })).body.active).toBe(true);
    const listed = (await feed(site, {})).body.entries.map(([id]) => id);
    expect(listed.filter((id) => id.endsWith(stamp))).toEqual([stamp, `legacy:${stamp}`]);
  });
});

describeOnPostgres('a copy that Keyturn is not told of', (database) => {
  test('a database made from a template, by a role with no special rights', async () => {
    const site = await Site.create(testScope(), database);
    const url = new URL(site.env.KEYTURN_DATABASE_URL);
    const [name, other] = [url.pathname.slice(1), new URL('/postgres', url).href];
    await query(other, `create role plain login; alter database ${name} owner to plain`);
    await query(url.href, 'revoke execute on function pg_control_system from public');
    site.env.KEYTURN_DATABASE_URL = Object.assign(url, { username: 'plain' }).href;
    await Promise.all([site.startAuth(), site.startApi()]);
    const keep = async () => {
      await site.auth.stop();
      await query(other, `create database copy template ${name} owner plain`);
      await site.startAuth();
    };
    const goBack = async () => {
      await site.auth.stop();
      site.env.KEYTURN_DATABASE_URL = new URL('/copy', url).href;
      await site.startAuth();
    };
    await expectNoticed(site, keep, goBack, 'it is a copy');
  });
});
