import assert from 'node:assert/strict';
import { join } from 'node:path';
import { startPostgres } from '../support/databases.js';
import { outcome, send } from '../support/http.js';
import { sleep, until } from '../support/processes.js';
import { clockStep, failover, restoreUnderLoad } from './bad-days.js';
import { startCluster } from './cluster.js';
import { Load } from './load.js';
import { smallDisk } from './small-disk.js';

const UNAVAILABLE = '503 temporarily_unavailable';

async function kills(scope, size, postgres) {
  const { site, servers, start } = await startCluster(scope, { postgres });
  const load = await Load.start(site);
  for (let round = 0; round < size.kills; round++) {
    await load.progress();
    await servers[round % 2].stop('SIGKILL');
    await start(round % 2);
  }
  return { kills: size.kills, ...(await load.verify()) };
}

async function rollingRestart(scope, size) {
  const { site, servers, start } = await startCluster(scope, {
    postgres: await startPostgres(scope),
    env: { KEYTURN_KEY_PROPAGATION: '1s' },
  });
  const load = await Load.start(site);
  for (let round = 0; round < size.restarts; round++) {
    const [{ status }] = await Promise.all([servers[round % 2].stop(), site.cli('keys rotate')]);
    assert.equal(status, 0);
    await start(round % 2);
    // As an operator would, give the balancer time to see the server before taking the other away.
    await sleep(1000);
  }
  const result = await load.verify();
  assert.equal(result.retries, 0, 'failed requests');
  return { restarts: size.restarts, ...result };
}

async function databaseFaults(scope, size) {
  const postgres = await startPostgres(scope);
  const { site, servers } = await startCluster(scope, { postgres });
  const load = await Load.start(site);
  const crash = () => postgres.crash().then(() => postgres.start);
  for (const fault of [crash, postgres.freeze]) {
    const tokens = await site.tokens();
    const mend = await fault();
    const answers = await Promise.all([
      site.signIn(),
      site.refresh(tokens),
      send(`${site.url}/ready`),
      send(`${site.url}/.well-known/jwks.json`),
      send(`${site.url}/health`),
    ]);
    assert.deepEqual(answers.map(outcome), [UNAVAILABLE, UNAVAILABLE, UNAVAILABLE, '200', '200']);
    await sleep(size.databaseAwayMs);
    await mend();
    await load.progress();
    await until(async () => (await site.refresh(tokens)).status === 200, 'the refused token to work');
  }
  assert.ok(servers.every(({ isRunning }) => isRunning));
  return load.verify();
}

async function totalOutage(scope, size) {
  const { site, servers, start } = await startCluster(scope, { postgres: await startPostgres(scope) });
  const load = await Load.start(site);
  const [unseen, revoked] = [await site.tokens(), await site.tokens()];
  await site.oauth('revoke', { token: revoked.refresh_token });
  await until(async () => (await site.api('/hello', revoked)).status === 401, 'the revocation to arrive');
  await Promise.all(servers.map((server) => server.stop('SIGKILL')));
  await sleep(size.serversAwayMs);
  const answers = [
    await site.api('/hello', unseen),
    await site.api('/springjwt/users', unseen),
    await site.api('/hello', revoked),
  ];
  assert.deepEqual(
    answers.map(({ status }) => status),
    [200, 403, 401],
  );
  await Promise.all([start(0), start(1)]);
  return { seconds: size.serversAwayMs / 1000, ...(await load.verify()) };
}

async function fullDisk(scope, size) {
  const disk = await smallDisk(scope);
  const { site, servers } = await startCluster(scope, { env: { KEYTURN_DATA_DIR: join(disk.directory, 'data') } });
  const load = await Load.start(site);
  await disk.fill(servers);
  const refused = await until(
    () => site.signIn().then((answer) => answer.status !== 200 && answer),
    'the disk to fill',
  );
  assert.deepEqual([outcome(refused), refused.body.error_description], [UNAVAILABLE, 'The database is unavailable']);
  await sleep(size.databaseAwayMs);
  await disk.free(servers);
  const result = await load.verify();
  assert.equal((await site.cli('doctor')).find(({ check }) => check === 'database').status, 'ok');
  return { disk: disk.kind, ...result };
}

export const DRILLS = {
  'kill -9 in the middle of refreshes, on SQLite': { needs: ['haproxy'], run: (scope, size) => kills(scope, size) },
  'kill -9 in the middle of refreshes, on PostgreSQL': {
    needs: ['haproxy', 'initdb'],
    run: async (scope, size) => kills(scope, size, await startPostgres(scope)),
  },
  'a rolling restart during rotations': { needs: ['haproxy', 'initdb'], run: rollingRestart },
  'PostgreSQL crashed, and frozen': { needs: ['haproxy', 'initdb'], run: databaseFaults },
  'all authorization servers down': { needs: ['haproxy', 'initdb'], run: totalOutage },
  'a full disk under SQLite': { needs: ['haproxy'], run: fullDisk },
  'a restore from a backup': { needs: ['haproxy'], run: restoreUnderLoad },
  'a clock step of two days': { needs: ['haproxy'], run: clockStep },
  'a failover to a streaming replica that is behind': { needs: ['haproxy', 'initdb'], run: failover },
};
