import { send } from '../../e2e/support/http.js';
import { sleep, until } from '../../e2e/support/processes.js';
import { Site } from '../../e2e/support/site.js';
import { clientCredentials, passwords, refreshes, startKeyturn } from '../contenders.js';
import { drive } from '../load.js';
import { median, memoryMb, number, printTable, spread } from '../measure.js';

export async function start(scope, { rounds, seconds }) {
  const site = await Site.running(scope);
  const rows = [];
  for (const [name, server, again] of [
    ['authorization server', 'auth', 'startAuth'],
    ['resource server', 'resourceServer', 'startApi'],
  ]) {
    const [times, sizes] = [[], []];
    for (let round = 0; round < rounds; round++) {
      await site[server].stop();
      const startMs = performance.now();
      const { url, pid } = await site[again]();
      await until(async () => (await send(`${url}/ready`)).status === 200, 'readiness');
      times.push(performance.now() - startMs);
      await sleep(seconds * 1000);
      sizes.push(memoryMb(pid));
    }
    rows.push([name, spread(times), spread(sizes)]);
  }
  printTable('Start, with the demo data in SQLite', ['', 'ms until /ready', 'idle MB'], rows);
}

export async function memory(scope, { soakSeconds, restSeconds }) {
  const keyturn = await startKeyturn(scope);
  await sleep(1000);
  const idle = memoryMb(keyturn.pid);
  const loads = [
    await refreshes({ ...keyturn, connections: 16 }),
    clientCredentials({ ...keyturn, connections: 16 }),
    passwords(keyturn),
  ];
  const fifths = [];
  let requests = 0;
  for (let part = 0; part < 5; part++) {
    const sizes = [];
    const timer = setInterval(() => sizes.push(memoryMb(keyturn.pid)), 50);
    for (const { count } of await Promise.all(loads.map((load) => drive(load, soakSeconds / 5)))) requests += count;
    clearInterval(timer);
    fifths.push(number(median(sizes)));
  }
  await sleep(restSeconds * 1000);
  const row = [
    number(idle),
    fifths.join(', '),
    number(memoryMb(keyturn.pid, 'VmHWM')),
    number(memoryMb(keyturn.pid)),
    number(requests),
  ];
  printTable(
    `Memory of one server under all three grants for ${soakSeconds} s, MB`,
    ['idle', 'median of each fifth', 'peak', `${restSeconds} s after`, 'requests'],
    [row],
  );
}

export async function unknownUser(scope, { revocationSamples }) {
  const env = Object.fromEntries(
    ['', 'ACCOUNT_', 'ADDRESS_'].map((kind) => [`KEYTURN_THROTTLE_${kind}FAILURES`, '1000000']),
  );
  const site = await Site.create(scope, { env });
  await site.startAuth();
  const times = { 'john.doe': [], nobody: [] };
  for (let sample = 0; sample < 3 * revocationSamples; sample++) {
    for (const name of Object.keys(times)) {
      const startMs = performance.now();
      if ((await site.signIn(name, 'wrong')).status !== 400) throw new Error('A wrong password was not refused');
      times[name].push(performance.now() - startMs);
    }
  }
  printTable('Time of a refusal, ms', ['wrong password', 'unknown user'], [Object.values(times).map(spread)]);
}
