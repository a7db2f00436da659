import { decodeJwt } from 'jose';
import { beforeAll, beforeEach, expect, test } from 'vitest';
import { DAY, HOUR, MINUTE, movableClocks } from '../../../e2e/support/in-process.js';
import { until } from '../../../e2e/support/processes.js';
import { Site } from '../../../e2e/support/site.js';
import { describeOnEachDatabase, suiteScope } from '../../../e2e/support/suites.js';
import { openServices } from '../dist/assemble.js';
import { logoutFindings } from '../dist/cli/logout-findings.js';
import { endClientSessions, insertClient, removeClient, updateClient } from '../dist/clients/clients.js';
import { claim, LEASE_MS } from '../dist/outbox/queue.js';
import { prepare } from '../dist/server.js';
import { endSessions } from '../dist/sessions/ending.js';
import { writeNewSessions } from '../dist/sessions/rows.js';
import { newSession } from '../dist/sessions/session.js';
import { readSettings } from '../dist/settings.js';
import { change } from '../dist/storage/change.js';
import { newId } from '../dist/storage/ids.js';
import { enqueue } from '../dist/storage/outbox-rows.js';
import { sweep } from '../dist/storage/sweep.js';
import { insertUser, patchUser } from '../dist/users/changes.js';

describeOnEachDatabase('the outbox', (database) => {
  const scope = suiteScope();
  const { clocks, pass } = movableClocks();
  const servers = [];
  let acting;
  let db;
  let posted;
  let answer;

  async function logoutFetch(url, { body }) {
    const token = new URLSearchParams(body).get('logout_token');
    posted.push({ token, ...decodeJwt(token) });
    return answer(url, token);
  }

  beforeAll(async () => {
    const settings = await readSettings((await Site.create(scope, database)).env);
    for (const index of [0, 1]) {
      servers[index] = await openServices(settings, { clocks, logoutFetch });
      scope.defer(() => servers[index].store.db.destroy());
      await prepare(servers[index]);
    }
    acting = { ...servers[0].store, actor: 'test' };
    db = acting.db;
  });

  beforeEach(async () => {
    [posted, answer] = [[], () => new Response()];
    await db('outbox').delete();
  });

  const addUser = () => change(acting, (work) => insertUser(work, { username: newId() }));
  const postedSids = () => posted.map(({ sid }) => sid).sort();

  async function appWithSessions(count, { ageMs = MINUTE, ...fields } = {}) {
    const id = newId();
    const config = {
      id,
      secretHash: null,
      pkce: 'required',
      backchannelLogoutUri: `https://app.invalid/${id}`,
      ...fields,
    };
    const [client, user] = [await change(acting, (work) => insertClient(work, config)), await addUser()];
    const start = { client, user, scopes: [], amr: [], refreshable: true };
    const sessions = Array.from({ length: count }, () => newSession(start, acting.now() - ageMs));
    await writeNewSessions(db, sessions);
    return { id, user, sids: sessions.map((session) => session.id).sort() };
  }

  async function roundAfter(ms) {
    await pass(acting, ms);
    await servers[0].outbox.deliverDue();
  }

  async function findings() {
    const found = [];
    for await (const { status, detail } of logoutFindings(acting)) found.push(`${status} ${detail}`);
    return found;
  }

  test('stays empty, and out of doctor, while no client has a URI', async () => {
    const { id, user, sids } = await appWithSessions(1, { backchannelLogoutUri: null });
    await endSessions(acting, { id: sids[0] });
    await servers[0].users.endSessions(acting, user.username);
    await endClientSessions(acting, id);
    expect(await db('outbox')).toEqual([]);
    expect(await findings()).toEqual([]);
  });

  test('sends nothing for a change that is rolled back', async () => {
    const { user, sids } = await appWithSessions(1);
    const failing = change(acting, async (work) => {
      await patchUser(work, user, 'user.disabled', { enabled: false });
      expect(await work.db('outbox')).toHaveLength(1);
      throw new Error('stop');
    });
    await expect(failing).rejects.toThrow('stop');
    await roundAfter(HOUR);
    expect(posted).toEqual([]);
    await endSessions(acting, { id: sids[0] });
    expect(await findings()).toEqual(['ok No delivery is failing; 1 to be sent by a running server']);
  });

  test('lets an app finish a sign-in before it is told of its end', async () => {
    const { sids } = await appWithSessions(1, { ageMs: -MINUTE });
    const beforeMs = acting.clock.uptimeMs();
    await endSessions(acting, { id: sids[0] });
    expect((await db('outbox').first()).dueAtUptimeMs).toBeGreaterThanOrEqual(beforeMs + 1000);
    await roundAfter(1000);
    expect(postedSids()).toEqual(sids);
  });

  test('backs off, gives up after a day, forgets that after a week, and stores no token', async () => {
    const { id, sids } = await appWithSessions(1);
    await endSessions(acting, { id: sids[0] });
    answer = (_url, token) => new Response(`Cannot take ${token}`, { status: 400 });
    let pauseMs = 0;
    for (const seconds of [1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 600, 600]) {
      await pass(acting, pauseMs);
      const beforeMs = acting.clock.uptimeMs();
      await servers[0].outbox.deliverDue();
      pauseMs = seconds * 1000;
      const { dueAtUptimeMs } = await db('outbox').first();
      expect(dueAtUptimeMs).toBeGreaterThanOrEqual(beforeMs + pauseMs);
      expect(dueAtUptimeMs).toBeLessThanOrEqual(acting.clock.uptimeMs() + pauseMs);
    }
    expect(await findings()).toEqual([`warn ${id}: 1 being retried. The app answered 400`]);
    await roundAfter(DAY);
    expect(await findings()).toEqual([`warn ${id}: 1 given up after 1d. The app answered 400`]);
    await roundAfter(6 * DAY);
    expect(posted).toHaveLength(13);
    await sweep(acting, servers[0].settings);
    expect(JSON.stringify(await db('outbox').first())).not.toContain('eyJ');
    await pass(acting, 2 * DAY);
    await sweep(acting, servers[0].settings);
    expect(await findings()).toEqual(['ok No delivery is failing']);
  });

  test('retries a message that is old only because no server ran', async () => {
    const { sids } = await appWithSessions(1);
    await endSessions(acting, { id: sids[0] });
    answer = () => new Response(null, { status: 502 });
    await roundAfter(3 * DAY);
    answer = () => new Response(null, { status: 204 });
    await roundAfter(1000);
    expect(postedSids()).toEqual([...sids, ...sids]);
    expect(await db('outbox')).toEqual([]);
  });

  test('takes over from a server that died when its lease has ended', async () => {
    const { id, sids } = await appWithSessions(1);
    await endSessions(acting, { id: sids[0] });
    expect(await claim(acting, `logout ${id}`, 8)).toHaveLength(1);
    await roundAfter(LEASE_MS / 2);
    expect(posted).toEqual([]);
    await roundAfter(LEASE_MS / 2);
    expect(postedSids()).toEqual(sids);
  });

  test('drops what waits for a client whose URI is taken away', async () => {
    const { id, sids } = await appWithSessions(1);
    await endSessions(acting, { id: sids[0] });
    await updateClient(acting, id, { backchannelLogoutUri: null });
    await roundAfter(0);
    expect(posted).toEqual([]);
    expect(await db('outbox')).toEqual([]);
  });

  test('keeps what waits for a removed client from a new one with its id', async () => {
    const { id, sids } = await appWithSessions(1, { backchannelLogoutUri: 'https://old.example.org/' });
    await endSessions(acting, { id: sids[0] });
    await removeClient(acting, id);
    await change(acting, (work) =>
      insertClient(work, { id, secretHash: null, backchannelLogoutUri: 'https://new.example.org/' }),
    );
    const urls = [];
    answer = (url) => {
      urls.push(url);
      return new Response();
    };
    await roundAfter(MINUTE);
    expect(urls).toEqual(['https://old.example.org/']);
  });

  test('leaves a kind that it does not know to a newer server', async () => {
    await change(acting, (work) => enqueue(work, [{ kind: 'later', recipient: 'someone', payload: {} }]));
    await roundAfter(0);
    expect(await db('outbox').pluck('attempts')).toEqual([0]);
  });

  test('has two servers send each logout once, when a user’s and a client’s endings overlap', async () => {
    const { id, user, sids } = await appWithSessions(250);
    await servers[0].users.endSessions(acting, user.username);
    await servers[0].outbox.poll();
    await endClientSessions(acting, id);
    await Promise.all(servers.map(({ outbox }) => outbox.deliverDue()));
    await roundAfter(HOUR);
    expect(postedSids()).toEqual(sids);
    expect(await db('outbox')).toEqual([]);
  });

  test('ends thousands of sessions with one row, and their app’s backlog holds up no other', async () => {
    const [large, small] = [await appWithSessions(5100), await appWithSessions(1)];
    const held = [];
    answer = (url) => (url.endsWith(small.id) ? new Response() : new Promise((resolve) => held.push(resolve)));
    await endClientSessions(acting, large.id);
    expect(await db('outbox')).toHaveLength(1);
    const { outbox } = servers[0];
    const queued = async () =>
      (
        await db('outbox')
          .where({ lane: `logout ${large.id}` })
          .pluck('id')
      ).length;
    await until(() => outbox.poll().then(async () => (await queued()) === 5100 && held.length >= 8), 'the logouts');
    await endClientSessions(acting, small.id);
    await until(() => outbox.poll().then(() => postedSids().includes(small.sids[0])), 'the other app’s logout');
    expect(held).toHaveLength(8);
    for (const resolve of held) resolve(new Response(null, { status: 503 }));
    await outbox.close();
  });
});
