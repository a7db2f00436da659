import { randomInt } from 'node:crypto';
import bcrypt from 'bcrypt';
import { sleep } from '../../e2e/support/processes.js';
import { KEYTURN } from '../../e2e/support/site.js';
import { writeNewSessions } from '../../packages/auth-server/dist/sessions/rows.js';
import { newSession } from '../../packages/auth-server/dist/sessions/session.js';
import { ClaimMapper } from '../../packages/auth-server/dist/tokens/claims.js';
import { TokenSigner } from '../../packages/auth-server/dist/tokens/signer.js';
import { writeNewUsers } from '../../packages/auth-server/dist/users/rows.js';
import { newUser } from '../../packages/auth-server/dist/users/user.js';
import { passwords, refreshing, serveKeyturn, setUpKeyturn, startKeyturn } from '../contenders.js';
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

export async function importing(scope, { users }) {
  const hash = bcrypt.hashSync('password', 10);
  const rows = [];
  for (const count of [users / 10, users]) {
    const keyturn = await startKeyturn(scope);
    const { site } = keyturn;
    const file = (name, header, row) =>
      site.write(
        name,
        [header, ...Array.from({ length: count }, (_, index) => row(`old${(index * 7919) % count}`))].join('\n'),
      );
    const files = [
      '--users',
      file('old.csv', 'username,password,enabled,email', (name) => `${name},{bcrypt}${hash},true,${name}@example.org`),
      '--authorities',
      file('roles.csv', 'username,authority', (name) => `${name},ROLE_USER`),
    ];
    const startMs = performance.now();
    const command = scope.launch(process.execPath, [KEYTURN, 'import', 'spring', ...files], { env: site.env });
    const ended = command.exited.then(() => performance.now());
    const logins = passwords({ ...keyturn, connections: 1 });
    let [peakMb, slowestMs, signIns] = [0, 0, 0];
    for (; command.isRunning; await sleep(50)) {
      try {
        peakMb = Math.max(peakMb, memoryMb(command.pid, 'VmHWM'));
      } catch {
        break;
      }
      const { p99, count: done } = await drive(logins, 0);
      [slowestMs, signIns] = [Math.max(slowestMs, p99), signIns + done];
    }
    const seconds = ((await ended) - startMs) / 1000;
    if (!command.stdout.includes(`${count} added`)) throw new Error(`The import failed: ${command.stderr}`);
    rows.push([count, seconds, peakMb, signIns, slowestMs].map(number));
  }
  printTable(
    'Import of users with bcrypt hashes and one authority each, SQLite, one run',
    ['users', 'seconds', 'peak MB', 'sign-ins meanwhile', 'slowest, ms'],
    rows,
  );
}
