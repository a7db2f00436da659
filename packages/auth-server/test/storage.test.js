import { isDuplicate } from '@keyturn/service/database/errors';
import { openMigrated } from '@keyturn/service/database/migrate';
import { beforeAll, expect, test } from 'vitest';
import { atOnce } from '../../../e2e/support/http.js';
import { DAY, HOUR, movableClocks } from '../../../e2e/support/in-process.js';
import { PASSWORD, Site } from '../../../e2e/support/site.js';
import { describeOnEachDatabase, suiteScope } from '../../../e2e/support/suites.js';
import { openServices } from '../dist/assemble.js';
import { findClient, updateClient } from '../dist/clients/clients.js';
import { addClient } from '../dist/clients/credentials.js';
import { listKeys, Rotator, readKeys } from '../dist/keys/rotation.js';
import { prepare } from '../dist/server.js';
import { newSession } from '../dist/sessions/session.js';
import { databaseLocation, readSettings } from '../dist/settings.js';
import { listAudit } from '../dist/storage/audit-queries.js';
import { change } from '../dist/storage/change.js';
import { SCHEMA, TABLES } from '../dist/storage/migrations.js';
import { sweep } from '../dist/storage/sweep.js';
import { findUser, listUsers } from '../dist/users/queries.js';

describeOnEachDatabase('storage', (database) => {
  const scope = suiteScope();
  const { clocks, pass } = movableClocks();
  let services;
  let acting;
  let db;

  beforeAll(async () => {
    const site = await Site.create(scope, database);
    services = await openServices(await readSettings(site.env), { clocks });
    acting = { ...services.store, actor: 'test' };
    db = services.store.db;
    scope.defer(() => db.destroy());
    await prepare(services);
    await addClient(acting, services.passwords, {
      id: 'app',
      public: true,
      grants: ['password'],
      audiences: ['api'],
      accessTtl: 12 * HOUR,
    });
  });

  const addUser = (username) => services.users.add(acting, { username, password: PASSWORD });
  const keyIn = async (state) => (await readKeys(db)).find((key) => key.use === 'access' && key.state === state);

  test('a backup knows every table', async () => {
    const sql = database.postgres
      ? "select tablename as name from pg_tables where schemaname = 'public'"
      : "select name from sqlite_master where type = 'table'";
    const result = await db.raw(sql);
    const names = (result.rows ?? result).map(({ name }) => name).filter((name) => !/^(migration|sqlite_)/.test(name));
    expect(names.sort()).toEqual(Object.keys(TABLES).sort());
  });

  test('a user comes back as stored, is found under any spelling, and is removed', async () => {
    const user = await addUser(`Ünï "'; -- ? 😀`);
    expect(await findUser(db, user.username.toUpperCase().normalize('NFD'))).toEqual(user);
    await services.users.remove(acting, user.username);
    expect(await findUser(db, user.username)).toBeUndefined();
  });

  test('of two who take one name at once, one wins', async () => {
    const results = await Promise.allSettled([addUser('twin'), addUser('TWIN')]);
    expect(results.map(({ reason }) => reason?.status).sort()).toEqual([409, undefined]);
    expect(
      await db('roles')
        .insert([1, 1].map((id) => ({ id: 900 + id, name: 'x', description: '' })))
        .catch(isDuplicate),
    ).toBe(true);
  });

  test('search takes wildcards as text, and pages miss nobody', async () => {
    for (const name of ['p_1', 'p_2', 'p_3', 'px4', 'p%5']) await addUser(name);
    const first = await listUsers(db, { limit: 2, search: 'P_' });
    const second = await listUsers(db, { limit: 2, search: 'P_', after: first.next });
    expect([[...first.items, ...second.items].map(({ username }) => username), second.next]).toEqual([
      ['p_1', 'p_2', 'p_3'],
      null,
    ]);
  });

  test('a session advances once for each generation, and stays one row', async () => {
    const session = newSession(
      { client: await findClient(db, 'app'), user: await addUser('sam'), scopes: [], amr: [], refreshable: true },
      Date.now(),
    );
    await services.sessions.insert(session);
    for (const generation of [0, 1]) {
      const wins = await atOnce(20, () => services.sessions.advance({ ...session, generation }));
      expect(wins.filter(Boolean)).toHaveLength(1);
    }
    expect(await db('sessions').pluck('generation')).toEqual([2]);
  });

  test('a change that fails leaves nothing behind', async () => {
    const failing = change(acting, async ({ revoke, audit }) => {
      await revoke('half', Date.now() + HOUR);
      await audit('half', 'half');
      throw new Error('stop');
    });
    await expect(failing).rejects.toThrow('stop');
    expect([await db('revocations').where({ id: 'half' }), await db('audit').where({ event: 'half' })]).toEqual([
      [],
      [],
    ]);
  });

  test('a cursor skips no revocation, however the writers overlap, and expired ones leave the feed', async () => {
    const seen = new Set();
    let cursor;
    const read = async () => {
      await services.watcher.sync();
      const page = await services.feed.read({ cursor, waitMs: 0 });
      for (const [id] of page.entries) seen.add(id);
      cursor = Number(page.cursor);
    };
    await read();
    seen.clear();
    let isWriting = true;
    const slowly = (index) =>
      change(acting, ({ revoke }) =>
        revoke(`id ${index}`, acting.now() + HOUR).then(() => new Promise((resolve) => setTimeout(resolve, index % 7))),
      );
    const writing = atOnce(60, slowly).finally(() => {
      isWriting = false;
    });
    while (isWriting) await read();
    await writing;
    await read();
    expect(seen.size).toBe(60);
    await pass(acting, 2 * HOUR);
    expect((await services.feed.read({ waitMs: 0 })).entries.filter(([id]) => seen.has(id))).toEqual([]);
  });

  test('a retired key loses its private part, and stays for the lifetime that its tokens had', async () => {
    const { kid } = await keyIn('active');
    await updateClient(acting, 'app', { accessTtlMs: 60_000 });
    await services.rotator.rotate(acting, {});
    expect(await keyIn('retired')).toMatchObject({ kid, privateKey: null });
    for (const [hours, expected] of [
      [11.9, kid],
      [0.2, undefined],
    ]) {
      await pass(acting, hours * HOUR);
      await services.rotator.advance(acting);
      expect((await keyIn('retired'))?.kid).toBe(expected);
    }
  });

  test('a due rotation happens once, however many servers see it', async () => {
    const { kid } = await keyIn('next');
    await pass(acting, 30 * DAY);
    await atOnce(5, () => services.rotator.advance(acting));
    expect((await keyIn('active')).kid).toBe(kid);
    expect(
      (await listKeys(acting))
        .filter(({ use }) => use === 'access')
        .map(({ state }) => state)
        .sort(),
    ).toEqual(['active', 'next', 'retired']);
  });

  test('shortening the propagation time does not cut short the copies that are already cached', async () => {
    await services.rotator.markPublished(acting);
    const hasty = new Rotator(services.vault, { ...services.settings, keyPropagation: 0 });
    await hasty.adoptSettings(acting);
    const { outcome, at } = await hasty.rotate(acting, { alg: 'ES256' });
    expect([outcome, Math.round((Date.parse(at) - acting.now()) / 60_000)]).toEqual(['scheduled', 60]);
  });

  test('a flood of failures is counted, not stored, and cannot push a change out of the audit log', async () => {
    await addUser('kept');
    for (let count = 0; count < 5000; count++) services.log.recordFailure({ event: 'sign-in.failed', actor: 'test' });
    await services.log.flush(true);
    const events = async (event) => (await listAudit(acting.db, { limit: 1000, event })).items;
    expect([(await events('sign-in.failed')).length, (await events('sign-in.unlisted'))[0].detail]).toEqual([
      120,
      { count: 4880 },
    ]);
    await sweep(acting, { auditRetention: DAY, auditMaxRows: 10 });
    expect([(await events('sign-in')).length, (await events('user.added')).map(({ subject }) => subject)]).toEqual([
      10,
      ['kept'],
    ]);
  });

  test('a migration that fails changes nothing, a later one applies, and an older release then refuses the database', async () => {
    const open = (migrations) =>
      openMigrated(databaseLocation(services.settings), {
        ...SCHEMA,
        migrations: { ...SCHEMA.migrations, ...migrations },
      });
    const later = (trx) => trx.schema.createTable('later', (table) => table.text('id'));
    await expect(open({ '999-later': (trx) => later(trx).then(() => trx.raw('nonsense')) })).rejects.toThrow(
      'cannot open the database',
    );
    await (await open({ '999-later': later })).destroy();
    await expect(open({})).rejects.toThrow('from a newer release');
  });
});
