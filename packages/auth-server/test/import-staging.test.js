import bcrypt from 'bcrypt';
import { expect, test } from 'vitest';
import { HOUR, MINUTE, startWithClock } from '../../../e2e/support/in-process.js';
import { until } from '../../../e2e/support/processes.js';
import { KEYTURN, Site } from '../../../e2e/support/site.js';
import { describeOnEachDatabase, testScope } from '../../../e2e/support/suites.js';
import { openServices } from '../dist/assemble.js';
import { findClient, insertClient } from '../dist/clients/clients.js';
import { readSettings } from '../dist/settings.js';
import { runImport } from '../dist/spring/import/run.js';
import { finishKilledImport } from '../dist/spring/import/staged-changes.js';
import { Staging } from '../dist/spring/import/staging.js';
import { change } from '../dist/storage/change.js';
import { readCounters } from '../dist/storage/counters.js';
import { insertUser, updateUser } from '../dist/users/changes.js';
import { findUser } from '../dist/users/queries.js';
import { newUser } from '../dist/users/user.js';

const HASH = bcrypt.hashSync('password', 4);
const NEVER = new AbortController().signal;

const tableOf = (rows) => async (take) => {
  for (const [index, row] of rows.entries()) take(row, `row ${index + 1}`);
};
const usersWith = (names, authorities) => tableOf(names.map((username) => ({ username, password: HASH, authorities })));
const clientsNamed = (ids) => tableOf(ids.map((clientId) => ({ clientId, secret: HASH, grants: 'password' })));
const numbered = (prefix, count) => Array.from({ length: count }, (_, index) => `${prefix}${index}`);

describeOnEachDatabase('an import', (database) => {
  async function open() {
    const site = await Site.create(testScope(), database);
    const { store, passwords } = await openServices(await readSettings(site.env), { isCommand: true });
    site.scope.defer(() => store.db.destroy());
    const ahead = (ms) => ({ ...store, actor: 'test', now: () => store.now() + ms });
    const ignore = () => {};
    const defaults = { dryRun: false, notes: [], onEstimate: ignore, onProgress: ignore, onApplied: ignore };
    const importAs = (audited, tables, options) => runImport(audited, passwords, tables, { ...defaults, ...options });
    return { site, db: store.db, audited: ahead(0), ahead, importAs };
  }

  /** Every transaction reads the clock, so from that reading on, this store can write nothing, as if it were killed. */
  const dying = (audited, isDead) => ({
    ...audited,
    now() {
      if (isDead()) throw new Error('killed');
      return audited.now();
    },
  });

  /** Stages and commits, but applies nothing. */
  async function commitOnly(audited, changes) {
    const staging = new Staging(audited);
    await staging.hold(async () => {
      await staging.add([], changes);
      await staging.commit({}, { signal: AbortSignal.abort() });
    });
  }

  test('that stops at any transaction leaves nothing, or a server applies all of it once', async () => {
    const { db, audited, ahead, importAs } = await open();
    await importAs(audited, { users: usersWith(['ada', 'bob'], 'OLD') });
    const seen = new Set();
    let commits = 0;
    for (let round = 1; !seen.has('finished'); round++) {
      const [role, name] = [`ROLE_${round}`, `new${round}`];
      let readings = 0;
      const outcome = await importAs(
        dying(ahead(round * MINUTE), () => ++readings >= round),
        { users: usersWith(['ada', 'bob', name], role), clients: clientsNamed([name]) },
      ).then(
        () => 'finished',
        ({ message }) => (message.startsWith('The import is committed') ? 'committed' : message),
      );
      seen.add(outcome);
      await finishKilledImport(ahead((round + 0.5) * MINUTE), NEVER);
      const isImported = outcome !== 'killed';
      commits += Number(isImported);
      expect(Boolean(await findUser(db, name))).toBe(isImported);
      expect(Boolean(await findClient(db, name))).toBe(isImported);
      expect(Boolean(await db('roles').where({ name: role }).first())).toBe(isImported);
      for (const known of ['ada', 'bob'])
        expect((await findUser(db, known)).authorities.includes(role)).toBe(isImported);
      expect(await db('audit').where({ event: 'user.imported-again', actor: 'test' })).toHaveLength(2 * commits);
    }
    expect([...seen]).toEqual(['killed', 'committed', 'finished']);
    expect(await db('stagedChanges')).toEqual([]);
  });

  test('killed while it applies its changes is finished by a running server, in the operator’s name', async () => {
    const { site, db, audited, importAs } = await open();
    const names = numbered('u', 600);
    await importAs(audited, { users: usersWith(names, 'OLD') });
    const file = site.write(
      'users.csv',
      `username,password,roles\n${names.map((name) => `${name},${HASH},NEW`).join('\n')}`,
    );
    const command = site.scope.launch(process.execPath, [KEYTURN, 'import', 'spring', '--users', file], {
      env: site.env,
    });
    await until(async () => (await readCounters(db)).imports === 2, 'the commit');
    await command.stop('SIGKILL');
    await (await startWithClock(site, { demo: false })).travel(MINUTE);
    await until(async () => !(await db('stagedChanges').first()), 'the remaining changes');
    expect(await db('users').distinct('authorities')).toEqual([{ authorities: '["NEW"]' }]);
    expect(await db('revocations')).toHaveLength(names.length);
    const actors = await db('audit').where({ event: 'user.imported-again' }).pluck('actor');
    expect(actors).toEqual(names.map(() => expect.stringMatching(/^cli:/)));
  });

  test('applies at most a hundred changes in one transaction', async () => {
    const { audited, importAs } = await open();
    const names = numbered('u', 350);
    await importAs(audited, { users: usersWith(names, 'OLD') });
    const applied = [0];
    const tables = { users: usersWith(names, 'NEW'), clients: clientsNamed(numbered('app', 200)) };
    await importAs(audited, tables, { onApplied: (done) => applied.push(done) });
    expect(applied.at(-1)).toBe(551);
    expect(Math.max(...applied.slice(1).map((done, index) => done - applied[index]))).toBeLessThanOrEqual(100);
  });

  test('first finishes the one before it, which undoes nothing that was done here meanwhile', async () => {
    const { db, audited, importAs } = await open();
    await importAs(audited, { users: usersWith(['ada'], 'OLD') });
    const { id, imported } = await findUser(db, 'ada');
    await commitOnly(audited, [
      { kind: 'client', id: 'app', secretHash: 'theirs', config: {} },
      { kind: 'user', id, difference: { imported, added: ['NEW'], removed: ['OLD'], passwordHash: 'theirs' } },
    ]);
    await change(audited, (work) => insertClient(work, { id: 'app', secretHash: 'ours' }));
    await updateUser(audited, id, 'test', () => ({
      authorities: ['OLD', 'OWN'],
      passwordHash: 'ours',
      passwordChangedAtMs: 1,
    }));
    const tables = { users: usersWith(['bob'], 'OLD') };
    expect((await importAs(audited, tables, { dryRun: true })).notes).toContainEqual(
      expect.stringContaining('not wholly applied'),
    );
    await importAs(audited, tables);
    expect(await findUser(db, 'ada')).toMatchObject({ authorities: ['OWN', 'NEW'], passwordHash: 'ours' });
    expect((await findClient(db, 'app')).secretHash).toBe('ours');
    expect(await db('audit').where({ event: 'import.client-kept' }).pluck('subject')).toEqual(['app']);
  });

  test('refuses before its commit what the database would refuse after it', async () => {
    const { audited, importAs } = await open();
    const roles = tableOf([{ id: '1', name: 'READER', description: 'a\0b' }]);
    await expect(importAs(audited, { users: tableOf([]), roles, userRoles: tableOf([]) })).rejects.toThrow(
      'row 1: the description has a NUL character',
    );
  });

  test('killed with its clock two hours ahead holds up neither a name nor the next import', async () => {
    const { db, audited, ahead, importAs } = await open();
    let isDead = false;
    const tables = { users: usersWith(['ada', 'bob'], 'OLD') };
    const killAhead = async () => {
      isDead = false;
      const onProgress = () => {
        isDead = true;
      };
      await expect(
        importAs(
          dying(ahead(2 * HOUR), () => isDead),
          tables,
          { onProgress },
        ),
      ).rejects.toThrow('killed');
    };
    await killAhead();
    await change(audited, (work) => insertUser(work, { username: 'ada' }));
    await killAhead();
    expect((await importAs(audited, tables)).users).toEqual({ added: 1, updated: 0, unchanged: 1 });
    expect((await findUser(db, 'ada')).imported).toBeNull();
  });

  test('keeps its names, and commits nothing if a server whose clock is ahead takes one', async () => {
    const { db, audited, ahead } = await open();
    const addAda = (store) => change(store, (work) => insertUser(work, { username: 'ada' }));
    const staging = new Staging(audited);
    const importing = staging.hold(async () => {
      const { importId } = staging;
      await staging.add(
        ['ada', 'bob'].map((username) => newUser({ username, importId, createdAtMs: 0 })),
        [],
      );
      await expect(addAda(audited)).rejects.toThrow('is taken');
      await addAda(ahead(2 * HOUR));
      await staging.commit({}, {});
    });
    await expect(importing).rejects.toThrow('nothing was imported');
    expect(await findUser(db, 'bob')).toBeUndefined();
  });
});
