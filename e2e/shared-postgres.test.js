import { chmodSync, chownSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { readAside } from '@keyturn/service/database/aside';
import { openMigrated, openUnchanged } from '@keyturn/service/database/migrate';
import { beforeAll, describe, expect, test } from 'vitest';
import { openSnapshot } from '../packages/auth-server/dist/spring/import/snapshot.js';
import { SCHEMA } from '../packages/auth-server/dist/storage/migrations.js';
import { SCHEMA as API_SCHEMA } from '../packages/resource-server/dist/sample/schema.js';
import { query, startPgBouncer } from './support/databases.js';
import { atOnce, outcome, tally } from './support/http.js';
import { startWithClock } from './support/in-process.js';
import { run, until } from './support/processes.js';
import { unprivileged } from './support/programs.js';
import { Site } from './support/site.js';
import { describeOnPostgres, suiteScope, testScope } from './support/suites.js';

const SPRING_TABLES = `create table users (username text primary key, password text, enabled boolean);
  create table authorities (username text, authority text);
  insert into users values ('ann', '{noop}from-spring', true); insert into authorities values ('ann', 'ROLE_USER')`;

const RELATIONS = `select n.nspname, c.relname from pg_namespace n left join pg_class c on c.relnamespace = n.oid
  where n.nspname !~ '^(pg_|information_schema)' order by 1, 2`;

/** `opened`, or the message. */
const attempt = (opening) =>
  opening.then(
    (db) => Promise.resolve(db?.destroy()).then(() => 'opened'),
    ({ message }) => message,
  );

/** Gives PostgreSQL a certificate for 127.0.0.1 from a private CA, and the path of that CA's. */
async function switchTlsOn(scope, url) {
  const cwd = scope.directory();
  const make = (name, more) =>
    run(
      'openssl',
      `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=${name} -out ${name}.pem -keyout ${name}.key ${more}`
        .trim()
        .split(' '),
      { cwd },
    );
  await make('ca', '');
  await make('server', '-CA ca.pem -CAkey ca.key -addext subjectAltName=IP:127.0.0.1');
  const { uid, gid } = unprivileged(cwd);
  if (uid) chownSync(join(cwd, 'server.key'), uid, gid);
  chmodSync(join(cwd, 'server.key'), 0o600);
  const [{ hba_file }] = await query(url, 'show hba_file');
  writeFileSync(hba_file, `hostnossl ${new URL(url).pathname.slice(1)} all all reject\n${readFileSync(hba_file)}`);
  const other = new URL('/postgres', url).href;
  for (const setting of [`ssl_cert_file = '${cwd}/server.pem'`, `ssl_key_file = '${cwd}/server.key'`, 'ssl = on'])
    await query(other, `alter system set ${setting}`);
  await query(other, 'select pg_reload_conf()');
  await until(() => query(`${url}?sslmode=no-verify`, 'select 1').catch(() => false), 'TLS');
  return join(cwd, 'ca.pem');
}

test('an SQLite file with another program’s tables is refused too', async () => {
  const location = { file: join(testScope().directory(), 'keyturn.db') };
  const other = { ...API_SCHEMA, migrations: { theirs: (db) => db.raw('create table users (name text)') } };
  await attempt(openMigrated(location, other));
  expect(await attempt(openMigrated(location, SCHEMA))).toMatch(/: users\. Nothing was changed\. Set KEYTURN_DATA_DIR/);
});

describeOnPostgres(
  'a PostgreSQL that is not Keyturn’s alone',
  (database) => {
    async function databaseWith(sql) {
      const url = await database.postgres.newDatabase();
      await query(url, sql);
      return url;
    }

    test('tables that are in the way are named, with the way out, and nothing is changed', async () => {
      const url = await database.postgres.newDatabase();
      const knexColumns = '(id serial, name text, batch integer, migration_time timestamptz)';
      for (const [sql, names, schema = SCHEMA] of [
        [SPRING_TABLES, 'users'],
        ['create table outbox (); create view sessions as select 1', 'outbox, sessions'],
        ['create table migrations (version text); insert into migrations values (1)', 'migrations'],
        [`create table migrations ${knexColumns}`, 'migrations'],
        [`create table migrations ${knexColumns}; insert into migrations (name) values ('2020_init')`, 'migrations'],
        ['create table cities ()', 'cities', API_SCHEMA],
      ]) {
        await query(url, `drop schema public cascade; create schema public; ${sql}`);
        const before = await query(url, RELATIONS);
        for (const open of [openMigrated, openUnchanged])
          expect(await attempt(open({ url }, schema))).toContain(
            `: ${names}. Nothing was changed. Set ${schema.prefix}DATABASE_SCHEMA`,
          );
        expect(await query(url, RELATIONS)).toEqual(before);
      }
    });

    test('so is one that only an upgrade needs', async () => {
      const url = await database.postgres.newDatabase();
      await attempt(openMigrated({ url }, { ...SCHEMA, migrations: { '001-first': SCHEMA.migrations['001-first'] } }));
      await query(url, 'create table outbox ()');
      const before = await query(url, RELATIONS);
      expect(await attempt(openMigrated({ url }, SCHEMA))).toMatch(
        /^Cannot migrate.*"outbox" already exists\. Nothing/,
      );
      expect(await query(url, RELATIONS)).toEqual(before);
    });

    test('a role that may not make or use the schema is told what to ask for, and that works', async () => {
      const owner = await databaseWith(`${SPRING_TABLES}; create table migrations (); create role modest login;
        create schema closed`);
      const url = owner.replace('keyturn@', 'modest@');
      expect(await attempt(openMigrated({ url }, SCHEMA))).toContain(': migrations, users. Nothing was changed');
      expect(await attempt(openUnchanged({ url, schema: 'closed' }, SCHEMA))).toContain('may not use the schema');
      for (const schema of ['missing', 'closed']) {
        const message = await attempt(openMigrated({ url, schema }, SCHEMA));
        expect(message).toMatch(/^KEYTURN_DATABASE_SCHEMA: .* run: /);
        await query(owner, message.split('run: ')[1]);
        expect(await attempt(openMigrated({ url, schema }, SCHEMA))).toBe('opened');
      }
    });

    test('a look makes no schema, and no schema is made that would hide an installation', async () => {
      const url = await database.postgres.newDatabase();
      await attempt(openMigrated({ url }, API_SCHEMA));
      const before = await query(url, RELATIONS);
      expect(await openUnchanged({ url, schema: 'auth' }, SCHEMA)).toBeUndefined();
      expect(await attempt(openMigrated({ url, schema: 'keyturn' }, SCHEMA))).toContain('would hide');
      expect(await query(url, RELATIONS)).toEqual(before);
    });

    test('through PgBouncer each statement finds its own schema, and other programs keep theirs', async () => {
      const scope = testScope();
      const url = await startPgBouncer(scope, await databaseWith(SPRING_TABLES));
      const pools = await atOnce(2, (index) => openMigrated({ url, schema: `s${index}` }, API_SCHEMA));
      for (const db of pools) scope.defer(() => db.destroy());
      const ask = (db) => db.select(db.raw('current_schema() as name'));
      await atOnce(12, async (round) => {
        const [db, own] = [pools[round % 2], [{ name: `s${round % 2}` }]];
        await expect(db('users').first()).rejects.toThrow('does not exist');
        expect(await ask(db)).toEqual(own);
        expect(await readAside(db, ask(db))).toEqual(own);
        const afterSavepoint = async (trx) => {
          await trx.transaction((inner) => inner('users').first()).catch(() => {});
          return ask(trx);
        };
        expect(await db.transaction(afterSavepoint)).toEqual(own);
        expect(await ask(db)).toEqual(own);
        expect(await query(url, 'select username from users')).toEqual([{ username: 'ann' }]);
      });
    });

    test('with a schema both servers work beside Spring: import, backup, and a restore as a second installation', async () => {
      const scope = testScope();
      // Named like the role, so that PostgreSQL's default search path finds it before Spring's tables.
      const site = await Site.create(scope, { ...database, env: { KEYTURN_DATABASE_SCHEMA: 'keyturn' } });
      const url = site.env.KEYTURN_DATABASE_URL;
      const pooled = await startPgBouncer(scope, url);
      await query(url, `${SPRING_TABLES}; create schema keyturn`);
      const spring = async () => [
        (await query(url, RELATIONS)).filter(({ nspname }) => nspname === 'public'),
        await query(url, 'select xmin::text, * from public.users'),
      ];
      const before = await spring();
      const [first] = await Promise.all([
        startWithClock(site),
        site.startApi({ env: { KEYTURN_API_DATABASE_URL: pooled, KEYTURN_API_DATABASE_SCHEMA: 'api' } }),
      ]);
      expect(JSON.stringify(await site.cli(['import', 'spring', '--from', url]))).not.toContain('keyturn.');
      await first.watcher.sync();
      const tokens = await site.tokens('ann', 'from-spring');
      expect(outcome(await site.api('/springjwt/cities', await site.tokens()))).toBe('200');
      expect(await query(url, 'select name from api.cities')).not.toEqual([]);
      const { file } = await site.cli('backup all.gz');

      const copy = await Site.create(scope);
      const { KEYTURN_PORT } = copy.env;
      const own = { KEYTURN_DATABASE_URL: pooled, KEYTURN_DATABASE_SCHEMA: 'copy', KEYTURN_ISSUER: site.url };
      copy.env = { ...site.env, ...own, KEYTURN_PORT };
      await copy.cli(['restore', join(site.directory, file)]);
      await startWithClock(copy);
      const timeline = (schema) => query(url, `select value from ${schema}.counters where name = 'timeline'`);
      expect(await timeline('copy')).not.toEqual(await timeline('keyturn'));
      expect(outcome(await copy.refresh(tokens))).toBe('200');
      const user = await copy.addUser();
      expect(tally(await atOnce(4, () => copy.signIn(...user)))).toEqual({ 200: 4 });
      expect((await copy.admin('GET', '/users')).text).toContain(user[0]);
      expect((await site.admin('GET', '/users')).text).not.toContain(user[0]);
      expect(await spring()).toEqual(before);
    });

    describe('TLS', () => {
      const scope = suiteScope();
      let url;
      let ca;
      let withoutTls;
      /** The server's own database, and the one of `import spring --from`. */
      const connect = async (address) => [
        await attempt(openUnchanged({ url: address }, SCHEMA)),
        await attempt(openSnapshot(address).then(({ close }) => ({ destroy: close }))),
      ];
      const both = (pattern) => [expect.stringMatching(pattern), expect.stringMatching(pattern)];

      beforeAll(async () => {
        url = await database.postgres.newDatabase();
        withoutTls = await connect(`${url}?sslmode=prefer`);
        ca = await switchTlsOn(scope, url);
      });

      test('a server without it, and one that demands it, are explained', async () => {
        expect(withoutTls).toEqual(both(/does not support SSL.*sslmode=disable/));
        expect(await connect(url)).toEqual(both(/takes only TLS, add sslmode=verify-full/));
      });

      test.each(['prefer', 'require', 'verify-ca', 'verify-full'])(
        'sslmode=%s verifies, and says how to go on',
        async (mode) => {
          expect(await connect(`${url}?sslmode=${mode}`)).toEqual(
            both(/not from a CA.*sslrootcert=.*sslmode=no-verify/),
          );
          expect(await connect(`${url}?sslmode=${mode}&sslrootcert=${ca}`)).toEqual(both('^opened$'));
          expect(await connect(`${url.replace('127.0.0.1', 'localhost')}?sslmode=${mode}&sslrootcert=${ca}`)).toEqual(
            both(/another host name.*uselibpqcompat=true&sslmode=verify-ca/),
          );
        },
      );

      test('the explicit ways to check less work', async () => {
        const misnamed = url.replace('127.0.0.1', 'localhost');
        for (const options of ['sslmode=no-verify', `uselibpqcompat=true&sslmode=verify-ca&sslrootcert=${ca}`])
          expect(await connect(`${misnamed}?${options}`)).toEqual(both('^opened$'));
      });

      test('a CA file that cannot be read is named', async () => {
        expect(await connect(`${url}?sslmode=require&sslrootcert=${ca}.gone`)).toEqual(
          both(/ca\.pem\.gone.*sslrootcert.* must name a PEM file/),
        );
      });

      test('a refused start is one line, with no warning of pg’s and no password', async () => {
        const site = await Site.create(scope, database);
        const env = { KEYTURN_DATABASE_URL: `${url.replace('@', ':hunter2@')}?sslmode=require` };
        expect((await site.attempt('serve', { env })).stderr).toMatch(/^(?!.*hunter2)keyturn: .*sslrootcert=.*\n$/);
      });
    });
  },
  ['pgbouncer', 'openssl'],
);
