import assert from 'node:assert/strict';
import { join } from 'node:path';
import { outcome, send } from '../support/http.js';
import { HOUR } from '../support/in-process.js';
import { sleep, until } from '../support/processes.js';
import { startReplicated } from '../support/replica.js';
import { wrongClock } from '../support/wrong-clock.js';
import { startCluster } from './cluster.js';
import { Load } from './load.js';

const untilRefused = (site, tokens, what) => until(async () => (await site.api('/hello', tokens)).status === 401, what);

/** The database goes back from `lose` to `keep`, while the resource server and the apps keep running. */
async function goBack(site, keep, lose) {
  const [ann, bob] = [await site.addUser(), await site.addUser()];
  const load = await Load.start(site);
  await keep();
  const revoked = await site.tokens(...ann);
  await site.admin('DELETE', `/users/${ann[0]}/sessions`);
  await untilRefused(site, revoked, 'the revocation to arrive');
  const [annsLost, bobsLost, bobsKept] = [
    await site.tokens(...ann),
    await site.tokens(...bob),
    await site.tokens(...bob),
  ];
  await load.progress();

  await lose();
  load.forgetRevocations();
  const annsNew = await until(() => site.tokens(...ann).catch(() => false), 'a sign-in');
  assert.equal(outcome(await site.api('/hello', annsNew)), '200', 'the first new token');
  await load.progress();
  await site.cli(`users disable ${ann[0]}`);
  await untilRefused(site, annsLost, 'a disabled user’s token from the lost time to be refused');
  await until(
    async () => (await site.oauth('revoke', { token: bobsLost.refresh_token })).status === 200,
    'a revocation',
  );
  await untilRefused(site, bobsLost, 'a revoked session from the lost time to be refused');
  for (const tokens of [annsLost, bobsLost])
    assert.equal((await site.refresh(tokens)).status, 400, 'a revoked session');
  assert.equal(outcome(await site.refresh(bobsKept)), '200', 'a session from the lost time');
  return load.verify();
}

export async function restoreUnderLoad(scope) {
  const { site, servers, start } = await startCluster(scope);
  const restore = async () => {
    await Promise.all(servers.map((server) => server.stop('SIGKILL')));
    site.env.KEYTURN_MASTER_KEY_FILE = join(site.env.KEYTURN_DATA_DIR, 'master.key');
    site.env.KEYTURN_DATA_DIR = join(site.directory, 'restored');
    await site.cli('restore all.gz');
    await Promise.all([start(0), start(1)]);
  };
  return goBack(site, () => site.cli('backup all.gz'), restore);
}

export async function failover(scope, size) {
  const postgres = await startReplicated(scope);
  const { site, servers } = await startCluster(scope, { postgres });
  const cutOff = async () => {
    await postgres.cutOff();
    // A standby is a place to take backups from, and no restore.
    const env = { KEYTURN_DATABASE_URL: postgres.replicaUrl };
    await site.cli('backup standby.gz', { env });
    assert.match((await site.attempt('doctor', { env })).stdout, /fail +writes +The database is read-only/);
  };
  const result = await goBack(site, cutOff, () =>
    postgres.crashPrimary().then(() => postgres.promote(size.databaseAwayMs)),
  );
  assert.ok(servers.every(({ isRunning }) => isRunning));
  return result;
}

/** On SQLite, where there is no other clock to go by. */
export async function clockStep(scope, size) {
  const bearer = 'the metrics token of a drill';
  let clock;
  const { site, servers } = await startCluster(scope, {
    env: { KEYTURN_METRICS_TOKEN: bearer, KEYTURN_REFRESH_GRACE: `${size.graceMs}ms` },
    serverEnv(site) {
      clock ??= wrongClock(site);
      return clock.env;
    },
  });
  const errorSeconds = async ({ url }) =>
    Number(/^keyturn_clock_error_seconds (.*)/m.exec((await send(`${url}/metrics`, { bearer })).text)[1]);
  const untilError = (isIt, what) =>
    until(async () => (await Promise.all(servers.map(errorSeconds))).every(isIt), what);
  const load = await Load.start(site);
  const revoked = await site.tokens();
  await site.oauth('revoke', { token: revoked.refresh_token });

  clock.set(48 * HOUR);
  await untilError((seconds) => seconds > 47 * 3600, 'the servers to report the step');
  await sleep(size.clockWrongMs);
  clock.set(0);
  await untilError((seconds) => seconds === 0, 'the servers to trust the clock again');

  const stolen = await site.tokens();
  await site.refresh(stolen);
  await sleep(size.graceMs + 1000);
  assert.equal(outcome(await site.refresh(stolen)), '400 invalid_grant', 'reuse after the step');
  const { active } = (await site.oauth('introspect', { token: revoked.access_token })).body;
  assert.equal(active, false, 'a revocation from before the step');
  return { seconds: size.clockWrongMs / 1000, ...(await load.verify()) };
}
