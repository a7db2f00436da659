import { randomUUID } from 'node:crypto';
import { copyFileSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { createGuard } from '@keyturn/guard';
import bcrypt from 'bcrypt';
import { decodeJwt } from 'jose';
import { beforeAll, expect, test } from 'vitest';
import { TABLES } from '../packages/auth-server/dist/storage/migrations.js';
import { query, startPostgres } from './support/databases.js';
import { atOnce, outcome, send, tally } from './support/http.js';
import { DAY, HOUR, startWithClock } from './support/in-process.js';
import { boxed, list, map, object } from './support/java-objects.js';
import { OLD_SECRET, oldToken } from './support/old-tokens.js';
import { run } from './support/processes.js';
import { program } from './support/programs.js';
import { Site } from './support/site.js';
import { describeWith, SPRING_DATA, suiteScope, testScope } from './support/suites.js';
import { md5, oldSignIn, startRedis, storeInPostgres, tokenTablesSql } from './support/token-stores.js';

const HASH = bcrypt.hashSync('password', 4);
const SHOP = ['shop', 'password'];
const [REFUSED, INVALID] = ['400 invalid_grant', '400 invalid_token'];
const NAMES = ['ada', 'bo', 'cy', 'dee', 'eve', 'flo'];
const OLD_TABLES = `${tokenTablesSql('bytea')}
  create table users (username text, password text, enabled boolean);
  insert into users values ${NAMES.map((name) => `('${name}', '${HASH}', true)`)}, ('off', '${HASH}', false);
  create table authorities as select username, 'ROLE_USER' as authority from users;
  create table oauth_client_details as select 'shop' as client_id, '${HASH}' as client_secret, 'orders' as resource_ids,
    'read,write' as scope, 'password,refresh_token,client_credentials' as authorized_grant_types;
  insert into oauth_client_details values ('kiosk', '${HASH}', 'orders', 'read', 'password')`;

const scope = suiteScope();
let starting;
const oldDatabase = async () => {
  starting ??= startPostgres(scope);
  return (await starting).newDatabase();
};

/** An old server's database with these sign-ins, and a Keyturn that has imported it. */
async function moved(siteScope, signIns, { inPostgres, args = [] } = {}) {
  const from = await oldDatabase();
  await query(from, OLD_TABLES);
  await storeInPostgres(from, signIns);
  const site = await Site.create(siteScope, { postgres: inPostgres && (await starting) });
  const command = ['import', 'spring', '--from', from, '--tokens'];
  const summary = await site.cli([...command, ...args]);
  return {
    site,
    from,
    command,
    summary,
    server: await startWithClock(site, { demo: false }),
    refresh: (tokens, options) => site.refresh(tokens, { auth: SHOP, ...options }),
    check: ({ access_token: token }) => site.oauth('check_token', { token }, { auth: SHOP }),
    revoke: (token) => site.oauth('revoke', { token }, { auth: SHOP }),
  };
}

for (const inPostgres of [false, true])
  describeWith(['initdb'], `a JdbcTokenStore, imported into ${inPostgres ? 'PostgreSQL' : 'SQLite'}`, () => {
    const member = (login) => object(['app.Member', { login, username: 'ada' }]);
    const added = {
      tenant: 'north',
      teams: list([boxed(7)]),
      sub: 'root',
      upstream_token: 'upstream-hunter2',
      info: map({ password: 'hunter2' }),
    };
    const old = {
      plain: oldSignIn('ada', { added, details: { client_secret: 'client-hunter2' } }),
      shared: oldSignIn('bo', { scopes: ['read', 'write', 'keyturn:write'] }),
      loggedOut: oldSignIn('bo'),
      forever: oldSignIn('bo', { accessUntilMs: null, refreshUntilMs: Date.now() + HOUR }),
      ofClient: oldSignIn(undefined),
      member: oldSignIn('cy', { principal: member('cy') }),
      onlyRefresh: oldSignIn('dee', {
        principal: member('dee'),
        parameters: { grant_type: 'sms' },
        isAccessGone: true,
      }),
      nameless: oldSignIn('dee', { principal: object(['app.Other', { username: 'ada' }]), isAccessGone: true }),
      expired: oldSignIn('ada', { accessUntilMs: 1000, refreshUntilMs: 1000 }),
      disabled: oldSignIn('off'),
      deleted: oldSignIn('gone'),
      strange: oldSignIn('ada', { clientId: 'unknown' }),
      kiosk: oldSignIn('ada', { clientId: 'kiosk' }),
      eve: oldSignIn('eve'),
      flo: oldSignIn('flo'),
      damaged: oldSignIn('ada'),
    };
    old.damaged.blobs.authentication = old.damaged.blobs.authentication.subarray(0, 500);
    const ownScope = suiteScope();
    let move;
    beforeAll(async () => {
      move = await moved(ownScope, Object.values(old), { inPostgres });
    });

    test('the import says how many sessions go on, and why the others do not', async () => {
      expect(move.summary.tokens.sessions).toEqual({
        kept: 8,
        lost: {
          'it has expired': 1,
          'the store does not tell whose it is': 1,
          'its Java serialization is damaged or cut off': 1,
          'its user is disabled': 1,
          'its user is not among the users': 1,
          'its client is not among the clients': 1,
          'its client lacks the refresh_token grant': 1,
        },
      });
      const fresh = await Site.create(testScope());
      const { stdout } = await fresh.attempt([...move.command, '--dry-run']);
      expect(stdout).toMatch(
        /sessions: 8 go on, 7 do not\n.*1: its user is disabled.*access tokens: 9 go on, 5 do not/s,
      );
      expect(stdout).toMatch(/left out of the old access tokens.*: sub, upstream_token, info/);
      for (const name of ['nameless', 'expired', 'disabled', 'deleted', 'damaged'])
        expect(outcome(await move.refresh(old[name])), name).toBe(REFUSED);
    });

    test('an old access token passes check_token, introspection, /user and a guard that introspects', async () => {
      const { site } = move;
      const { body } = await move.check(old.plain);
      expect(body).toEqual({
        active: true,
        user_name: 'ada',
        client_id: 'shop',
        aud: ['orders'],
        scope: ['read'],
        authorities: ['ROLE_USER'],
        tenant: 'north',
        teams: [7],
        exp: expect.any(Number),
        jti: expect.any(String),
      });
      const { access_token: token } = old.plain;
      expect((await site.oauth('introspect', { token }, { auth: SHOP })).body.username).toBe('ada');
      expect((await send(`${site.url}/user`, { bearer: token })).body.name).toBe('ada');
      const introspection = { clientId: SHOP[0], clientSecret: SHOP[1] };
      const guard = createGuard({ issuer: site.url, audience: 'orders', introspection });
      site.scope.defer(() => guard.close());
      expect((await guard.verify(token)).username).toBe('ada');
      expect((await move.check(old.ofClient)).body).toMatchObject({ active: true, client_id: 'shop' });
    });

    test('one kind of token is not the other, nor another client’s, and the old id is no token', async () => {
      expect(outcome(await move.check({ access_token: old.plain.refresh_token }))).toBe(INVALID);
      expect(outcome(await move.refresh({ refresh_token: old.plain.access_token }))).toBe(REFUSED);
      expect(outcome(await move.refresh(old.kiosk))).toBe(REFUSED);
      expect(outcome(await move.refresh({ refresh_token: md5(old.plain.refresh_token) }))).toBe(REFUSED);
      expect((await send(`${move.site.url}/admin/users`, { bearer: old.shared.access_token })).status).toBe(401);
    });

    test('a refresh token whose access token is gone keeps its own user', async () => {
      expect(decodeJwt((await move.refresh(old.onlyRefresh)).body.access_token).user_name).toBe('dee');
    });

    test('every device that shares a refresh token goes on', async () => {
      const devices = await atOnce(4, () => move.refresh(old.shared));
      expect(tally(devices)).toEqual({ 200: 4 });
      expect(devices[0].body.scope).toBe('read write');
      for (const { body } of devices) expect(outcome(await move.refresh(body))).toBe('200');
      expect(outcome(await move.refresh(old.shared))).toBe('200');
      expect(outcome(await move.check(old.shared))).toBe('200');
    });

    test('the database holds no token, and nothing else of the blobs', async () => {
      const stored = JSON.stringify(await Promise.all(Object.keys(TABLES).map((name) => move.server.store.db(name))));
      expect(stored).toContain('north');
      for (const text of ['hunter2', old.plain.access_token, old.plain.refresh_token, md5(old.plain.refresh_token)])
        expect(stored).not.toContain(text);
    });

    test('an import brings back nothing that was revoked here, and ends what was revoked there', async () => {
      const { site, from, command, refresh, check, revoke } = move;
      await revoke(old.ofClient.access_token);
      await revoke(old.forever.refresh_token);
      await site.cli('sessions revoke --user eve');
      await query(from, 'delete from oauth_refresh_token where token_id = $1', [md5(old.loggedOut.refresh_token)]);
      const late = oldSignIn('ada');
      await storeInPostgres(from, [late]);
      const { sessions } = (await site.cli(command)).tokens;
      expect(sessions.lost).toMatchObject({ 'its user’s sessions were revoked in Keyturn': 1 });
      for (const name of ['ofClient', 'forever', 'eve']) expect(outcome(await check(old[name])), name).toBe(INVALID);
      for (const name of ['forever', 'eve', 'loggedOut']) expect(outcome(await refresh(old[name])), name).toBe(REFUSED);
      expect(outcome(await refresh(late))).toBe('200');
      expect(await move.server.store.db('storedTokens').distinct('importId')).toHaveLength(1);
    });

    test('a token does not pass to the next holder of its user’s name', async () => {
      await move.site.cli('users remove flo');
      await move.site.cli('users add flo --password-stdin', { input: 'correct horse battery' });
      expect(outcome(await move.refresh(old.flo))).toBe(REFUSED);
      expect(outcome(await move.check(old.flo))).toBe(INVALID);
      // Nor does an import that adds a removed user again bring a revoked token back.
      await move.site.cli('users remove eve');
      for (const _ of ['once', 'twice']) {
        expect((await move.site.cli(move.command)).tokens.sessions.lost['its user was removed in Keyturn']).toBe(2);
        for (const name of ['flo', 'eve']) expect(outcome(await move.refresh(old[name])), name).toBe(REFUSED);
      }
    });

    test('access tokens end with their expiry, and refresh tokens with the window', async () => {
      const { server, refresh, check } = move;
      await server.travel(2 * HOUR);
      expect(outcome(await check(old.plain))).toBe(INVALID);
      await server.travel(29 * DAY);
      const exchanged = (await refresh(old.member)).body;
      await server.travel(2 * DAY);
      expect((await refresh(old.member)).body.error_description).toMatch(/were accepted until/);
      expect(outcome(await refresh(exchanged))).toBe('200');
      expect(outcome(await check(old.forever))).toBe(INVALID);
    });

    test('a revocation after the window holds when that opens again', async () => {
      await move.revoke(old.member.refresh_token);
      await move.server.store
        .db('counters')
        .where({ name: 'storedTokensUntilMs' })
        .increment('value', 30 * DAY);
      expect((await move.refresh(old.member)).body.error_description).toBe('The session has been revoked');
    });
  });

describeWith(['initdb'], 'a JdbcTokenStore', () => {
  test('that holds JWTs decides which of them are accepted, although the old key signed them all', async () => {
    const claims = { client_id: 'shop', user_name: 'ada' };
    const pair = async () => ({
      access_token: await oldToken(claims),
      refresh_token: await oldToken({ ...claims, ati: randomUUID() }),
    });
    const [kept, deleted] = [await pair(), await pair()];
    const { site, refresh, check } = await moved(testScope(), [oldSignIn('ada', kept)]);
    await site.cli('keys import-legacy --secret-stdin', { input: OLD_SECRET });
    expect((await check(kept)).body.jti).toBe(decodeJwt(kept.access_token).jti);
    expect(outcome(await refresh(kept))).toBe('200');
    expect(outcome(await check(deleted))).toBe(INVALID);
    expect(outcome(await refresh(deleted))).toBe(REFUSED);
  });

  test('gives no token to a namesake, keeps no printed principal, and minds no expired JWT', async () => {
    const printed = { principal: object(['app.User', { id: boxed(1) }]) };
    const dead = { access_token: await oldToken(), accessUntilMs: 1000 };
    const signIns = [oldSignIn('CY'), oldSignIn('root'), oldSignIn('User(password=hunter2)', printed)];
    const { site, command, server } = await moved(testScope(), [...signIns, oldSignIn(undefined, dead)]);
    await site.cli('users add root --password-stdin', { input: 'correct horse battery' });
    const { tokens, notes } = await site.cli(command);
    expect(tokens.sessions.lost).toEqual({
      'its user’s name is spelled otherwise among the users': 1,
      'its user’s name is that of someone who was added in Keyturn': 1,
      'the store does not tell whose it is': 1,
    });
    expect(await server.store.db('storedTokens')).toEqual([]);
    expect(notes.join()).not.toContain('JWT');
  });

  test('does not count on a directory’s user, and loses the token of one who has left the source', async () => {
    const [left, padded] = [oldSignIn('bo'), oldSignIn('ada ')];
    const { site, from, command, refresh } = await moved(testScope(), [left, padded, oldSignIn('stranger')]);
    await query(from, "delete from users where username = 'bo'; delete from authorities where username = 'bo'");
    const env = {
      KEYTURN_CONFIG: site.write('own.yaml', 'signIn: [{ type: database }, { type: custom, name: staff }]'),
    };
    expect((await site.cli([...command, '--disable-missing'], { env })).tokens.sessions).toEqual({
      kept: 1,
      unchecked: 1,
      lost: { 'its user is not among the users': 1 },
    });
    expect(outcome(await refresh(left))).toBe(REFUSED);
    expect(outcome(await refresh(padded))).toBe('200');
  });

  test('gives each device a session of its own where the client rotates, until it is removed', async () => {
    const old = oldSignIn('ada');
    const { site, server, refresh, check } = await moved(testScope(), [old]);
    await site.cli('clients update shop --refresh rotate');
    let devices = [];
    for (const _ of ['phone', 'tablet', 'laptop']) {
      devices = await atOnce(devices.length + 1, (at) => refresh(devices[at]?.body ?? old));
      expect(tally(devices)).toEqual({ 200: devices.length });
      await server.travel(HOUR / 4);
    }
    expect((await site.attempt('doctor')).stdout).toMatch(/warn +stored tokens/);
    expect((await site.attempt('keys remove-legacy')).stdout).toBe('Removed the old server’s stored tokens.\n');
    expect(outcome(await refresh(old))).toBe(REFUSED);
    expect(outcome(await check(old))).toBe(INVALID);
    expect(outcome(await refresh(devices[0].body))).toBe('200');
    expect(await server.store.db('storedTokens')).toEqual([]);
  });

  test('that cannot be read at all stops the import, and the last one’s tokens stay', async () => {
    const old = oldSignIn('ada');
    const { site, from, command, refresh } = await moved(testScope(), [old]);
    for (const kind of ['access', 'refresh']) await query(from, `update oauth_${kind}_token set token = '{"value":1}'`);
    expect(await site.attempt(command)).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/not Java-serialized/),
    });
    const { notes } = await site.cli(command.slice(0, -1));
    expect(notes).toContainEqual(expect.stringMatching(/has a token store. Without --tokens/));
    expect(outcome(await refresh(old))).toBe('200');
  });
});

describeWith(['initdb', 'redis-server'], 'a RedisTokenStore', () => {
  test('with a prefix, a password and lists for its index is read, and the wrong place to look is named', async () => {
    const redis = await startRedis(testScope());
    const inJdbc = oldSignIn('bo');
    const { site, refresh } = await moved(testScope(), [inJdbc]);
    const env = { KEYTURN_IMPORT_REDIS_PASSWORD: 'hunter2/@' };
    const attempt = (...args) => site.attempt(['import', 'spring', '--redis', redis.url, ...args], { env });
    await redis.client.configSet('requirepass', env.KEYTURN_IMPORT_REDIS_PASSWORD);
    expect((await attempt()).stderr).toMatch(/found no tokens/);

    const principal = object(['app.Member', { id: boxed(7) }]);
    const old = oldSignIn('ada', { principal, isAccessGone: true });
    await redis.store([old], { prefix: 'app[1]:', index: 'RPUSH' });
    expect((await attempt()).stderr).toContain('--redis-prefix "app[1]:"');
    expect((await attempt('--redis-prefix', 'app[1]:')).stdout).toContain('sessions: 1 go on, 0 do not');
    expect(decodeJwt((await refresh(old)).body.access_token).user_name).toBe('ada');
    expect(outcome(await refresh(inJdbc))).toBe('200');
    expect(await site.attempt(['import', 'spring', '--redis', redis.url])).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/--redis: NOAUTH/),
    });
  });
});

describeWith(['initdb', 'redis-server', 'spring-data'], 'stores that a real Spring server wrote', () => {
  test.each(['jdbc', 'redis'])('%s: every token gets the verdict that Spring gave', async (name) => {
    const site = await Site.create(testScope());
    const from = await oldDatabase();
    await run(program('psql'), ['-q', '-f', join(SPRING_DATA, 'stores/jdbc.sql'), from]);
    const directory = site.scope.directory();
    copyFileSync(join(SPRING_DATA, 'stores/redis.rdb'), join(directory, 'dump.rdb'));
    const store = name === 'jdbc' ? ['--tokens'] : ['--redis', (await startRedis(site.scope, { directory })).url];
    const { status, stdout, stderr } = await site.attempt(['import', 'spring', '--from', from, ...store]);
    expect(status).toBe(0);
    expect(stdout).toContain('sessions: 9 go on');
    expect(stdout + stderr).not.toContain('-secret');

    await startWithClock(site, { demo: false });
    for (const sample of JSON.parse(readFileSync(join(SPRING_DATA, 'stores/tokens.json')))[name]) {
      const { what, client, user, scope, accessToken, refreshToken } = sample;
      const auth = [client, `${client}-secret`];
      const { body } = await site.oauth('check_token', { token: accessToken }, { auth });
      if (sample.springAcceptsAccess && !['off', 'gone'].includes(user)) {
        expect(body, what).toMatchObject({ active: true, client_id: client, scope: scope.split(' ') });
        expect(body.user_name, what).toBe(user);
      } else expect(body.error, what).toBe('invalid_token');
      if (!refreshToken) continue;
      const refreshed = await site.refresh({ refresh_token: refreshToken }, { auth });
      expect(outcome(refreshed), what).toBe(sample.springRefreshes ? '200' : REFUSED);
      if (sample.springRefreshes)
        expect(decodeJwt(refreshed.body.access_token), what).toMatchObject({
          user_name: user,
          scope: scope.split(' '),
        });
    }
  });
});
