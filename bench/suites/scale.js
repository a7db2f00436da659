import { randomInt } from 'node:crypto';
import bcrypt from 'bcrypt';
import { startPostgres } from '../../e2e/support/databases.js';
import { KEYTURN } from '../../e2e/support/site.js';
import { writeNewSessions } from '../../packages/auth-server/dist/sessions/rows.js';
import { newSession } from '../../packages/auth-server/dist/sessions/session.js';
import { ClaimMapper } from '../../packages/auth-server/dist/tokens/claims.js';
import { TokenSigner } from '../../packages/auth-server/dist/tokens/signer.js';
import { writeNewUsers } from '../../packages/auth-server/dist/users/rows.js';
import { newUser } from '../../packages/auth-server/dist/users/user.js';
import { refreshes, refreshing, serveKeyturn, setUpKeyturn, startKeyturn } from '../contenders.js';
import { withServices } from '../database.js';
import { drive } from '../load.js';
import { compare, memoryMb, number, printTable } from '../measure.js';
import { CLIENT } from '../servers/accounts.js';

const BATCH = 1000;
const MOST_TOKENS = 50_000;

/** Gives refresh tokens for sessions from all over the table, in a random order. */
async function fill({ store, watcher, clients, keys, settings }, count) {
  const [client, tokens] = [clients.get(CLIENT[0]), []];
  const { passwordHash } = await store.db('users').first();
  await store.db.raw('pragma cache_size = -2000000');
  await store.db.transaction(async (db) => {
    for (let done = 0; done < count; done += BATCH) {
      const users = Array.from({ length: BATCH }, (_, index) =>
        newUser({ username: `many${done + index}`, passwordHash, authorities: ['ROLE_USER'], createdAtMs: 0 }),
      );
      const sessions = users.map((user) =>
        newSession({ client, user, scopes: ['read'], amr: ['pwd'], refreshable: true }, Date.now()),
      );
      await writeNewUsers(db, users);
      await writeNewSessions(db, sessions);
      tokens.push(...sessions.slice(0, (BATCH * MOST_TOKENS) / count));
    }
  });
  const shuffled = tokens.map((session) => [randomInt(2 ** 40), session]).sort(([a], [b]) => a - b);
  await watcher.sync();
  const [claims, signer] = [new ClaimMapper(settings.issuer), new TokenSigner(store, keys)];
  const iat = Math.floor(Date.now() / 1000);
  return Promise.all(shuffled.map(([, session]) => signer.refreshToken(claims.refreshToken(session, 'none', iat))));
}

export async function scale(scope, size) {
  const contenders = [];
  for (const count of [size.users, size.users / 100].map((wanted) => Math.max(wanted, BATCH))) {
    const site = await setUpKeyturn(scope);
    const tokens = await withServices(site, (services) => fill(services, count));
    const { pid } = await serveKeyturn(site);
    const target = contenders.length > 0 && 0.8;
    contenders.push({
      name: `${number(count)} users and sessions`,
      target,
      pid,
      port: Number(site.env.KEYTURN_PORT),
      ...refreshing('/oauth/token', tokens),
    });
  }
  await compare('Refresh grant by size, SQLite', contenders, size);
}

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
