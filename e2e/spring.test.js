import { createPublicKey, createSecretKey, generateKeyPairSync, randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { createGuard } from '@keyturn/guard';
import bcrypt from 'bcrypt';
import { decodeJwt, decodeProtectedHeader, jwtVerify } from 'jose';
import { beforeAll, describe, expect, test } from 'vitest';
import { query, startMariaDb } from './support/databases.js';
import { atOnce, outcome, send, tally } from './support/http.js';
import { DAY, startWithClock } from './support/in-process.js';
import { SECRET, STRONG, WEAK } from './support/old-hashes.js';
import { OLD_KEY, OLD_SECRET, oldRefresh, oldToken } from './support/old-tokens.js';
import { ROOT, run, until } from './support/processes.js';
import { KEYTURN, PASSWORD, Site } from './support/site.js';
import { describeOnPostgres, describeWith, SPRING_DATA, suiteScope, testScope } from './support/suites.js';
import { oldSignIn, refreshRows, tokenTablesSql } from './support/token-stores.js';

const HASH = bcrypt.hashSync('password', 4);
const APP = ['mobile-app', 'mobile+secret'];
const REFUSED = '400 invalid_grant';
const TABLES = {
  users: [
    ['username', 'password', 'enabled'],
    ['reader', `{bcrypt}${HASH}`, true],
    ['rédacteur', '{noop}password', true],
    ['retired', HASH, false],
  ],
  authorities: [
    ['username', 'authority'],
    ['reader', 'ROLE_USER'],
    ['rédacteur', 'ROLE_USER'],
    ['rédacteur', 'ROLE_ADMIN'],
  ],
  oauth_client_details: [
    [
      'client_id',
      'resource_ids',
      'client_secret',
      'scope',
      'authorized_grant_types',
      'authorities',
      'access_token_validity',
    ],
    [APP[0], 'catalog-api', `{noop}${APP[1]}`, 'read,write', 'password,refresh_token,implicit', '', '3600'],
    ['nightly-job', 'catalog-api', `{bcrypt}${HASH}`, 'read', 'client_credentials', 'ROLE_TRUSTED_CLIENT', ''],
  ],
};

const csv = (rows) => rows.map((row) => row.map((cell) => `"${cell}"`).join()).join('\n');
const filesIn = (site, tables = TABLES) =>
  Object.entries(tables).flatMap(([name, rows]) => [
    `--${name.replace('oauth_client_details', 'clients')}`,
    site.write(`${name}.csv`, csv(rows)),
  ]);

function sqlOf(tables, flagType) {
  const literal = (cell) => (typeof cell === 'boolean' ? cell : `'${cell}'`);
  const statements = Object.entries(tables).map(([name, [header, ...rows]]) => {
    const columns = header.map((column) => `${column} ${column === 'enabled' ? flagType : 'varchar(200)'}`);
    return `create table ${name} (${columns}); insert into ${name} values ${rows.map((row) => `(${row.map(literal)})`)};`;
  });
  return statements.join('');
}

/** The afternoon's checklist, and then what old apps and old resource servers see. */
async function playTheMove(site, source) {
  expect(await site.cli(['import', 'spring', ...source, '--dry-run'])).toMatchObject({
    users: { added: 3 },
    clients: { added: 2 },
  });
  expect((await site.cli(['import', 'spring', ...source])).users).toEqual({ added: 3, updated: 0, unchanged: 0 });
  await site.cli(`keys import-legacy --secret-stdin --pin-client ${APP[0]}`, { input: `${OLD_SECRET}\n` });
  await site.startAuth({ args: [] });
  const findings = async () =>
    Object.fromEntries(
      (await site.cli('doctor')).map(({ check, status, detail }) => [check, status === 'ok' ? 'ok' : detail]),
    );

  const old = await oldRefresh();
  for (const { body } of [await site.refresh(old, { auth: APP }), await site.refresh(old, { auth: APP })]) {
    expect((await jwtVerify(body.access_token, OLD_KEY)).payload).toMatchObject({
      user_name: 'reader',
      authorities: ['ROLE_USER'],
      aud: ['catalog-api'],
      scope: ['read'],
    });
  }
  const byQuery = await site.oauth('token?grant_type=password&username=r%C3%A9dacteur&password=password', undefined, {
    method: 'POST',
    auth: APP,
  });
  expect([byQuery.body.expires_in, decodeJwt(byQuery.body.access_token).authorities.sort()]).toEqual([
    3600,
    ['ROLE_ADMIN', 'ROLE_USER'],
  ]);
  expect((await site.refresh(byQuery.body, { auth: APP })).body.refresh_token).toBe(byQuery.body.refresh_token);
  expect((await site.clientToken(['nightly-job', 'password'])).body.expires_in).toBe(43_200);
  expect((await site.signIn('retired', 'password', { auth: APP })).body.error_description).toBe('User is disabled');
  for (const _ of ['with the old hash', 'with the new'])
    expect(outcome(await site.signIn('reader', 'password', { auth: APP }))).toBe('200');
  expect((await site.cli('users show reader')).passwordFormat).toBe('argon2id');
  expect(
    (await site.oauth('check_token', { token: await oldToken() }, { auth: ['nightly-job', 'password'] })).body,
  ).toMatchObject({ active: true, user_name: 'reader', scope: ['read'] });
  // The current key and the next one. The old server's secret, a key of type `oct`, is not published.
  const publicKey = { kty: 'RSA', alg: 'RS256', use: 'sig', kid: expect.any(String), n: expect.any(String), e: 'AQAB' };
  expect((await send(`${site.url}/.well-known/jwks.json`)).body).toEqual({ keys: [publicKey, publicKey] });
  expect((await send(`${site.url}/actuator/health`)).body).toEqual({ status: 'UP' });
  await expect.poll(findings).toMatchObject({
    'pinned clients': APP[0],
    'legacy tokens': expect.stringContaining('mobile-app (3)'),
    'query strings': expect.stringContaining('mobile-app (1)'),
    'password grant': expect.stringContaining('mobile-app (3)'),
    'old hashes': expect.stringMatching(/^ok$|^1 of 3/),
  });

  await site.cli(`keys unpin ${APP[0]}`);
  expect(decodeProtectedHeader((await site.refresh(old, { auth: APP })).body.access_token).alg).toBe('RS256');
}

test('the whole move, from exported files', async () => {
  const site = await Site.create(testScope());
  await playTheMove(site, filesIn(site));
});

describeOnPostgres('a live PostgreSQL', (database) => {
  test('the whole move, into PostgreSQL', async () => {
    const from = await database.postgres.newDatabase();
    await query(from, sqlOf(TABLES, 'boolean'));
    await playTheMove(await Site.create(testScope(), database), ['--from', from]);
  });

  test('the user, role and join layout is known, other layouts take SQL, and nothing can be written', async () => {
    const from = await database.postgres.newDatabase();
    const layout = {
      app_user: [
        ['id', 'username', 'password', 'first_name'],
        ['7', 'ada', HASH, 'Ada'],
      ],
      app_role: [
        ['id', 'role_name', 'description'],
        ['1', 'STANDARD_USER', 'Reads'],
      ],
      user_role: [
        ['user_id', 'role_id'],
        ['7', '1'],
      ],
    };
    await query(from, `${sqlOf(layout)} create sequence counter`);
    const site = await Site.create(testScope());
    await site.cli(['import', 'spring', '--from', from]);
    await site.cli([
      'import',
      'spring',
      '--from',
      from,
      '--users-sql',
      "select 'own-' || id as username, password from app_user",
    ]);
    expect(await site.cli('users list')).toMatchObject([
      { username: 'ada', firstName: 'Ada', authorities: ['STANDARD_USER'] },
      { username: 'own-7' },
    ]);
    const writing = await site.attempt([
      'import',
      'spring',
      '--from',
      from,
      '--users-sql',
      "select nextval('counter') as username, password from app_user",
    ]);
    expect(writing).toMatchObject({ status: 1, stderr: expect.stringContaining('read-only') });
  });
});

describeWith(['mariadbd'], 'a live MariaDB', () => {
  test('the whole move', async () => {
    const scope = testScope();
    const old = await startMariaDb(scope);
    await old.query(sqlOf(TABLES, 'bit(1)'));
    const stored = oldSignIn('rédacteur', { clientId: APP[0] });
    await old.query(tokenTablesSql('long varbinary'));
    await old.query('insert into oauth_refresh_token values ?', [refreshRows([stored])]);
    const site = await Site.create(scope);
    await playTheMove(site, ['--from', old.url, '--tokens']);
    expect(decodeJwt((await site.refresh(stored, { auth: APP })).body.access_token).user_name).toBe('rédacteur');
  });
});

describe('the import', () => {
  test('is all or nothing, names what has no equivalent, and run again keeps a password changed here', async () => {
    const site = await Site.create(testScope());
    const attempt = (tables) => site.attempt(['import', 'spring', ...filesIn(site, { ...TABLES, ...tables })]);
    expect(await attempt({ authorities: [...TABLES.authorities, ['ghost', 'ROLE_USER']] })).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('authorities.csv:5'),
    });
    expect([await site.cli('users list'), await site.cli('clients list')]).toEqual([[], []]);
    expect(await attempt()).toMatchObject({
      stdout: expect.stringMatching(/bcrypt +3.*implicit grant has no equivalent.*mobile-app/s),
      stderr: expect.stringMatching(/Wrapping 2 .*3 of 3 users/s),
    });
    await site.cli('users set-password reader', { input: PASSWORD });
    const changed = [
      ...TABLES.users.map((row, index) => (index ? row.with(1, '{noop}changed there') : row)),
      ['late', HASH, true],
    ];
    expect((await attempt({ users: changed })).stdout).toContain('1 added');
    await startWithClock(site, { demo: false });
    for (const user of [
      ['reader', PASSWORD],
      ['rédacteur', 'changed there'],
      ['late', 'password'],
    ])
      expect(outcome(await site.signIn(...user, { auth: APP }))).toBe('200');
  });

  test('every hash format works for a user and for a client, and is argon2id after the first success', async () => {
    const site = await Site.create(testScope());
    const rows = [...STRONG, ...WEAK.filter(([, bare]) => !bare).map(([text]) => text)].map((hash, index) => [
      `n${index}`,
      hash,
    ]);
    const tables = {
      users: [['username', 'password'], ...rows],
      oauth_client_details: [
        ['client_id', 'client_secret', 'resource_ids', 'scope', 'authorized_grant_types'],
        ...rows.map((row) => [...row, 'api', 'read', 'password']),
      ],
    };
    await site.cli(['import', 'spring', ...filesIn(site, tables)]);
    const { store } = await startWithClock(site, { demo: false });
    const signIns = () =>
      atOnce(rows.length, (index) => site.signIn(`n${index}`, SECRET, { auth: [`n${index}`, SECRET] }));
    expect(tally(await signIns())).toEqual({ 200: rows.length });
    const stored = [
      ...(await store.db('users').pluck('passwordHash')),
      ...(await store.db('clients').whereNotNull('secretHash').pluck('secretHash')),
    ];
    expect(stored).toEqual(Array(2 * rows.length).fill(expect.stringMatching(/^\$argon2id\$v=19\$m=19456,/)));
    expect(tally(await signIns())).toEqual({ 200: rows.length });
  });

  test('killed half way, it shows nothing, and the next run completes while people sign in', async () => {
    const site = await Site.create(testScope());
    await site.startAuth();
    const args = [
      'import',
      'spring',
      ...filesIn(site, {
        users: [TABLES.users[0], ...Array.from({ length: 20_000 }, (_, index) => [`u${index}`, HASH, true])],
      }),
    ];
    const killed = site.scope.launch(process.execPath, [KEYTURN, ...args], { env: site.env });
    await until(() => killed.stderr.includes('of 20000'), 'some progress');
    await killed.stop('SIGKILL');
    expect([
      outcome(await site.signIn('u0', 'password')),
      (await site.admin('GET', '/users')).body.items.length,
    ]).toEqual([REFUSED, 3]);
    const again = site.scope.launch(process.execPath, [KEYTURN, ...args], { env: site.env });
    while (again.isRunning) expect(outcome(await site.signIn())).toBe('200');
    expect([again.stdout, outcome(await site.signIn('u0', 'password'))]).toEqual([
      expect.stringContaining('20000 added'),
      '200',
    ]);
  });
});

describe('the old server’s tokens', () => {
  const scope = suiteScope();
  let site;
  let server;

  beforeAll(async () => {
    site = await Site.create(scope);
    await site.cli(['import', 'spring', ...filesIn(site)]);
    await site.cli('keys import-legacy --secret-stdin', { input: OLD_SECRET });
    server = await startWithClock(site);
  });
  const refresh = (tokens, auth = APP) => site.refresh(tokens, { auth });

  test('only an unexpired refresh token of the calling client, for an enabled user, is exchanged', async () => {
    const wrong = [
      { exp: 1 },
      { ati: undefined },
      { client_id: 'testjwtclientid' },
      { user_name: 'retired' },
      { user_name: 'nobody' },
    ];
    for (const claims of wrong) expect(outcome(await refresh(await oldRefresh(claims)))).toBe(REFUSED);
    expect(outcome(await refresh(await oldRefresh({}, createSecretKey('another secret'))))).toBe(REFUSED);
    const check = async (token) => outcome(await site.oauth(`check_token?token=${token}`, undefined, { auth: APP }));
    expect([
      await check(await oldToken()),
      await check(await oldToken({ exp: 1 })),
      await check((await oldRefresh()).refresh_token),
    ]).toEqual(['200', '400 invalid_token', '400 invalid_token']);
  });

  test('many uses at once make one session, which the token cannot revive once revoked', async () => {
    const old = await oldRefresh();
    const answers = await atOnce(10, () => refresh(old));
    expect([tally(answers), new Set(answers.map(({ body }) => decodeJwt(body.access_token).sid)).size]).toEqual([
      { 200: 10 },
      1,
    ]);
    await site.oauth('revoke', { token: answers[0].body.refresh_token }, { auth: APP });
    const unused = await oldRefresh();
    await site.oauth('revoke', { token: unused.refresh_token }, { auth: APP });
    expect([await refresh(old), await refresh(unused)].map(outcome)).toEqual([REFUSED, REFUSED]);
  });

  test('for a client that rotates, a second use after the grace is reuse', async () => {
    const auth = await site.addClient();
    const old = await oldRefresh({ client_id: auth[0] });
    const { body } = await refresh(old, auth);
    await server.travel(11_000);
    expect([await refresh(old, auth), await refresh(body, auth)].map(outcome)).toEqual([REFUSED, REFUSED]);
  });

  test.each([
    ['PUT', '/password', { password: 'a good new one' }],
    ['DELETE', '/sessions'],
  ])('%s %s ends them', async (method, path, body) => {
    const [user_name] = await site.addUser();
    expect(outcome(await refresh(await oldRefresh({ user_name })))).toBe('200');
    await site.admin(method, `/users/${user_name}${path}`, body);
    expect(outcome(await refresh(await oldRefresh({ user_name })))).toBe(REFUSED);
  });

  test('the guard takes them only when given the key, and the admin API never does', async () => {
    const [plain, told] = [undefined, { secret: OLD_SECRET }].map((legacyKey) =>
      createGuard({ issuer: site.url, audience: 'catalog-api', legacyKey }),
    );
    for (const { close } of [plain, told]) scope.defer(close);
    await expect(plain.verify(await oldToken())).rejects.toMatchObject({ status: 401 });
    await expect(told.verify((await oldRefresh()).refresh_token)).rejects.toMatchObject({ status: 401 });
    expect((await told.verify(await oldToken())).username).toBe('reader');
    const bearer = await oldToken({ user_name: 'super.admin', aud: ['keyturn-admin'], scope: ['keyturn:write'] });
    expect((await send(`${site.url}/admin/users`, { bearer })).status).toBe(401);
    const { body } = await refresh(
      await oldRefresh({ user_name: 'super.admin', client_id: 'keyturn-console', scope: ['keyturn:write'] }),
      ['keyturn-console', ''],
    );
    expect((await send(`${site.url}/admin/users`, { bearer: body.access_token })).status).toBe(403);
  });

  test('revoking one voids it alone, even if its jti is the id of a key, a session, a stamp or a token', async () => {
    const guard = createGuard({
      issuer: site.url,
      audience: ['catalog-api', 'testjwtresourceid'],
      legacyKey: { secret: OLD_SECRET },
    });
    scope.defer(guard.close);
    const { access_token } = await site.tokens();
    const [{ kid }, { sid, jti, stamps }] = [decodeProtectedHeader(access_token), decodeJwt(access_token)];
    const ordinary = randomUUID();
    for (const id of [kid, sid, jti, ...stamps, ordinary]) {
      const token = await oldToken({ jti: id });
      await site.oauth('revoke', { token }, { auth: APP });
      await expect.poll(() => guard.verify(token).catch(({ message }) => message)).toBe('The token is revoked');
      expect(outcome(await site.oauth('check_token', { token }, { auth: APP }))).toBe('400 invalid_token');
      expect((await guard.verify(access_token)).username).toBe('john.doe');
      expect((await site.oauth('introspect', { token: access_token })).body.active).toBe(true);
    }
    // For readers of the feed that know only the bare id.
    expect((await send(`${site.url}/oauth/revocations`)).body.entries.map(([id]) => id)).toContain(ordinary);
  });

  test('token inspect says in words why a token is or is not valid', async () => {
    const inspect = async (token) => (await site.attempt(['token', 'inspect', token])).stdout;
    const [good, revoked] = [await site.tokens(), await site.tokens()];
    await site.oauth('revoke', { token: revoked.refresh_token });
    expect(
      await Promise.all([good.access_token, revoked.access_token, await oldToken({ exp: 1 }), 'x'].map(inspect)),
    ).toEqual([
      expect.stringMatching(/^Valid\..*user_name +john.doe/s),
      expect.stringContaining("Not valid. The token's session has been revoked"),
      expect.stringContaining('expired at 1970'),
      expect.stringContaining('malformed'),
    ]);
  });

  test('after --accept-for they are refused, and the sessions made from them go on', async () => {
    const old = await oldRefresh();
    await server.travel(29 * DAY);
    const { body } = await refresh(old);
    await server.travel(2 * DAY);
    expect([await refresh(await oldRefresh()), await refresh(body)].map(outcome)).toEqual([REFUSED, '200']);
  });
});

describeWith(['keytool', 'openssl'], 'an RSA key in a Java keystore', () => {
  test('the commands in the docs get it out, and token_key gives it while a client is pinned', async () => {
    const site = await Site.create(testScope());
    const options = { cwd: site.directory, env: { STOREPASS: 'changeit' } };
    await run(
      'sh',
      [
        '-c',
        'keytool -genkeypair -alias jwt -keyalg RSA -dname CN=old -keystore jwt.jks -storetype JKS -storepass changeit -keypass changeit',
      ],
      options,
    );
    await run(
      'sh',
      ['-ec', /```sh\n(keytool.*?)```/s.exec(readFileSync(join(ROOT, 'docs/migrating-from-spring.md'), 'utf8'))[1]],
      options,
    );
    await site.startAuth();
    const tokenKey = async () => (await send(`${site.url}/oauth/token_key`)).body;
    const verifies = async () =>
      jwtVerify((await site.tokens()).access_token, createPublicKey((await tokenKey()).value));
    await verifies();
    await site.cli('keys import-legacy --pem key.pem --pin-client testjwtclientid');
    const value = createPublicKey(readFileSync(join(site.directory, 'key.pem')))
      .export({ type: 'spki', format: 'pem' })
      .trim();
    expect(await tokenKey()).toEqual({ alg: 'SHA256withRSA', value });
    await verifies();
  });
});

test('an RSA public key alone exchanges refresh tokens, and cannot pin', async () => {
  const site = await Site.create(testScope());
  const { publicKey, privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
  site.write('public.pem', publicKey.export({ type: 'spki', format: 'pem' }));
  await startWithClock(site);
  expect((await site.attempt('keys import-legacy --pem public.pem --pin-client testjwtclientid')).stderr).toContain(
    'needs the private key',
  );
  await site.cli('keys import-legacy --pem public.pem');
  expect(
    outcome(await site.refresh(await oldRefresh({ client_id: 'testjwtclientid', user_name: 'john.doe' }, privateKey))),
  ).toBe('200');
});

describeWith(['spring-data'], 'public Spring data', () => {
  test('the whole move, from the sample export', async () => {
    const files = Object.entries({ users: 'users', authorities: 'authorities', clients: 'oauth_client_details' });
    await playTheMove(
      await Site.create(testScope()),
      files.flatMap(([flag, name]) => [`--${flag}`, join(SPRING_DATA, `export/${name}.csv`)]),
    );
  });

  test('tokens that real Spring servers issued pass in their day, and the forged one does not', async () => {
    const { secret, tokens } = JSON.parse(readFileSync(join(SPRING_DATA, 'tokens.json')));
    const site = await Site.create(testScope());
    await site.cli('keys import-legacy --secret-stdin', { input: secret });
    await startWithClock(site, { startMs: Date.parse('2017-05-01') });
    await site.addUser({ username: 'user', authorities: ['USER'] });
    const auth = await site.addClient({ id: 'EmblaMagazineClient', introspects: ['*'] });
    for (const { kind, token, signatureValid } of tokens) {
      const answer = await (kind === 'refresh'
        ? site.refresh({ refresh_token: token }, { auth })
        : site.oauth('check_token', { token }, { auth }));
      expect(outcome(answer)).toBe(signatureValid ? '200' : '400 invalid_token');
    }
  });
});
