import { decodeJwt } from 'jose';
import { describe, expect, test } from 'vitest';
import { openServices } from '../packages/auth-server/dist/assemble.js';
import { loadDemo } from '../packages/auth-server/dist/demo.js';
import { GRANTS } from '../packages/auth-server/dist/oauth/grants/all.js';
import { prepare } from '../packages/auth-server/dist/server.js';
import { readSettings } from '../packages/auth-server/dist/settings.js';
import { readCounters, setCounters } from '../packages/auth-server/dist/storage/counters.js';
import { noticeLoss } from '../packages/auth-server/dist/storage/restores.js';
import { timelineOf } from '../packages/auth-server/dist/storage/timeline-ids.js';
import { until } from './support/processes.js';
import { startReplicated } from './support/replica.js';
import { DEMO_CLIENT, Site } from './support/site.js';
import { describeOnEachDatabase, describeWith, testScope } from './support/suites.js';

/** A server's parts without its timers, so that it looks at the database only when the test says. */
async function openParts(site) {
  const services = await openServices(await readSettings(site.env, true));
  testScope().defer(() => services.store.db.destroy());
  await loadDemo(services);
  await prepare(services);
  return services;
}

async function timelineOfSignIn(services) {
  const parameters = { username: 'john.doe', password: 'jwtpass' };
  const request = { client: services.clients.get(DEMO_CLIENT[0]), parameters, address: 'app' };
  const { access_token } = await services.issuer.issue(await GRANTS.password.authorize(services, request));
  return timelineOf(decodeJwt(access_token).stamps[0]);
}

describeOnEachDatabase('a database that goes back under a running server', (database) => {
  test('is noticed once, though it is the same storage', async () => {
    const site = await Site.create(testScope(), database);
    const servers = [await openParts(site), await openParts(site)];
    const sync = () => Promise.all(servers.map(({ watcher }) => watcher.sync()));
    const { db } = servers[0].store;
    const saved = await readCounters(db);
    await site.cli('keys rotate');
    await sync();
    await setCounters(db, saved);
    await sync();
    expect(await site.cli('audit --event database.restored')).toMatchObject([
      { detail: { cause: 'it has gone back' } },
    ]);
    for (const server of servers) expect(await timelineOfSignIn(server)).toBeGreaterThan(0);
  });
});

describe('a server that is loading another timeline', () => {
  test('issues nothing until it has', async () => {
    const services = await openParts(await Site.create(testScope()));
    const meanwhile = [];
    await noticeLoss(services.store, 0, 'an operator said so');
    services.watcher.on('keys', async () => meanwhile.push(await timelineOfSignIn(services).catch((error) => error)));
    await services.watcher.sync();
    expect(meanwhile).toMatchObject([{ status: 503 }]);
    expect(await timelineOfSignIn(services)).toBeGreaterThan(0);
  });
});

describeWith(['initdb'], 'a server that has met the replica before its promotion', () => {
  test('issues no token for the timeline before, though it saw nothing get lost', async () => {
    const postgres = await startReplicated(testScope());
    const site = await Site.create(testScope(), { postgres });
    const services = await openParts(site);
    await postgres.cutOff();
    await site.cli('sessions revoke --user john.doe');
    await postgres.crashPrimary();
    const hasSynced = () => services.watcher.sync().then(() => true);
    await until(() => hasSynced().catch(() => false), 'the server to read the standby');
    await postgres.promote();
    await expect(timelineOfSignIn(services)).rejects.toMatchObject({ status: 503 });
    expect(await timelineOfSignIn(services)).toBeGreaterThan(0);
  });
});
