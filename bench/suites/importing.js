import bcrypt from 'bcrypt';
import { query, startPostgres } from '../../e2e/support/databases.js';
import { KEYTURN } from '../../e2e/support/site.js';
import { oldSignIn, startRedis, storeInPostgres, tokenTablesSql } from '../../e2e/support/token-stores.js';
import { refreshes, startKeyturn } from '../contenders.js';
import { drive } from '../load.js';
import { memoryMb, number, printTable } from '../measure.js';

/** Runs an import while one session refreshes every 5 ms. */
async function measureImport(scope, site, load, args, expected) {
  const startMs = performance.now();
  const command = scope.launch(process.execPath, [KEYTURN, 'import', 'spring', ...args], { env: site.env });
  const ended = command.exited.then(() => performance.now());
  let [peakMb, slowestMs] = [0, 0];
  while (command.isRunning) {
    try {
      peakMb = Math.max(peakMb, memoryMb(command.pid, 'VmHWM'));
    } catch {
      break;
    }
    slowestMs = Math.max(slowestMs, await slowestOf(load, 0.1));
  }
  const seconds = ((await ended) - startMs) / 1000;
  if (!command.stdout.includes(expected)) throw new Error(`The import failed: ${command.stdout}${command.stderr}`);
  return [seconds, peakMb, slowestMs];
}

async function slowestOf({ check, ...load }, seconds) {
  let slowestMs = 0;
  const note = (answer, index) => {
    slowestMs = Math.max(slowestMs, answer.ms);
    return check(answer, index);
  };
  await drive({ ...load, check: note, pauseMs: () => 5 }, seconds);
  return slowestMs;
}

async function importInto(scope, database, options, { users, warmUpSeconds }) {
  const hash = `{bcrypt}${bcrypt.hashSync('password', 10)}`;
  const keyturn = await startKeyturn(scope, options);
  const { site } = keyturn;
  const load = await refreshes({ ...keyturn, connections: 1 });
  await slowestOf(load, warmUpSeconds);
  const calmMs = await slowestOf(load, warmUpSeconds);

  const [changed, clients] = [users / 100, users / 200];
  const rowsOf = (count, row) =>
    Array.from({ length: count }, (_, index) => row(`old${(index * 7919) % count}`, index));
  const csv = (name, header, count, row) => site.write(name, [header, ...rowsOf(count, row)].join('\n'));
  const first = [
    '--users',
    csv('old.csv', 'username,password,enabled,email', users, (name) => `${name},${hash},true,${name}@example.org`),
    '--authorities',
    csv('roles.csv', 'username,authority', users, (name) => `${name},ROLE_USER`),
  ];
  const later = rowsOf(users, (username, index) => ({
    username,
    password: hash,
    enabled: index >= changed,
    email: `${username}@example.org`,
    roles: ['ROLE_USER'],
  }));
  const second = ['--users', site.write('later.json', JSON.stringify(later))];
  const header = 'client_id,client_secret,authorized_grant_types';
  const third = ['--clients', csv('clients.csv', header, clients, (id) => `${id},${hash},password`)];
  const rows = [];
  for (const [name, args, expected] of [
    [`${number(users)} new users, CSV`, first, `users: ${users} added`],
    [`again, ${number(changed)} disabled, JSON`, second, `${changed} updated`],
    [`${number(clients)} new clients`, third, `clients: ${clients} added`],
  ])
    rows.push([database, name, ...[...(await measureImport(scope, site, load, args, expected)), calmMs].map(number)]);
  printTable(
    'Import of users with bcrypt hashes and one authority each, one run',
    ['database', 'import', 'seconds', 'peak MB', 'slowest refresh, ms', 'slowest when calm, ms'],
    rows,
  );
}

export const importing = (scope, size) => importInto(scope, 'SQLite', {}, size);

export async function importingPostgres(scope, size) {
  await importInto(scope, 'PostgreSQL', { postgres: await startPostgres(scope) }, size);
}

/** Each sign-in is an access token and a refresh token. Their users are imported beforehand. */
export async function importingTokens(scope, { users, warmUpSeconds }) {
  const signIns = users / 20;
  const hash = `{bcrypt}${bcrypt.hashSync('password', 4)}`;
  const from = await (await startPostgres(scope)).newDatabase();
  const redis = await startRedis(scope);
  await query(from, tokenTablesSql('bytea'));
  for (let at = 0; at < signIns; at += 1000) {
    const batch = Array.from({ length: Math.min(1000, signIns - at) }, (_, index) => oldSignIn(`old${at + index}`));
    await Promise.all([storeInPostgres(from, batch), redis.store(batch)]);
  }
  const keyturn = await startKeyturn(scope, {});
  const { site } = keyturn;
  const people = Array.from({ length: signIns }, (_, index) => `old${index},${hash}\n`);
  const clients = `client_id,client_secret,authorized_grant_types\nshop,${hash},refresh_token`;
  await site.cli(['import', 'spring', '--clients', site.write('clients.csv', clients)]);
  await site.cli(['import', 'spring', '--users', site.write('users.csv', `username,password\n${people.join('')}`)]);
  const load = await refreshes({ ...keyturn, connections: 1 });
  await slowestOf(load, warmUpSeconds);
  const rows = [];
  for (const [name, args] of [
    ['JdbcTokenStore', ['--from', from, '--tokens']],
    ['the same again', ['--from', from, '--tokens']],
    ['RedisTokenStore', ['--redis', redis.url]],
  ])
    rows.push([name, ...(await measureImport(scope, site, load, args, `sessions: ${signIns} go on`)).map(number)]);
  printTable(
    `Import of ${number(2 * signIns)} stored tokens into SQLite, one run`,
    ['store', 'seconds', 'peak MB', 'slowest refresh, ms'],
    rows,
  );
}
