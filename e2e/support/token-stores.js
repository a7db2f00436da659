import { createHash, randomUUID } from 'node:crypto';
import { createClient } from '@redis/client';
import { query } from './databases.js';
import { accessToken, authentication, refreshToken, serialize, springUser } from './java-objects.js';
import { freePort, isListening } from './processes.js';
import { program } from './programs.js';

export const md5 = (text) => createHash('md5').update(text).digest('hex');

/** One sign-in at an old server: its two tokens, and what a store holds of them. Without `user`, a client's own. */
export function oldSignIn(user, options = {}) {
  const { access_token = randomUUID(), refresh_token = user && randomUUID(), clientId = 'shop', added } = options;
  const { accessUntilMs = Date.now() + 3_600_000, refreshUntilMs = Date.now() + 90 * 86_400_000 } = options;
  const scopes = options.scopes ?? ['read'];
  const refresh = refresh_token && refreshToken(refresh_token, refreshUntilMs);
  const terms = { clientId, scopes, audiences: ['orders'], authorities: ['ROLE_USER', 'ROLE_FORGOTTEN'] };
  const who = { principal: user && springUser(user), parameters: { grant_type: 'password', username: user } };
  return {
    user,
    clientId,
    access_token,
    refresh_token,
    /** Spring deletes an expired access token when it meets it. */
    isAccessGone: options.isAccessGone,
    blobs: {
      access: serialize(accessToken(access_token, accessUntilMs, { scopes, refresh, added })),
      refresh: refresh && serialize(refresh),
      authentication: serialize(authentication({ ...terms, ...who, ...options })),
    },
  };
}

export const tokenTablesSql = (blob) => `
  create table oauth_access_token (token_id text, token ${blob}, user_name text, authentication ${blob});
  create table oauth_refresh_token (token_id text, token ${blob}, authentication ${blob});`;

export const accessRows = (signIns) =>
  signIns
    .filter(({ isAccessGone }) => !isAccessGone)
    .map(({ access_token, user, blobs }) => [md5(access_token), blobs.access, user ?? null, blobs.authentication]);

export const refreshRows = (signIns) =>
  signIns
    .filter(({ refresh_token }) => refresh_token)
    .map(({ refresh_token, blobs }) => [md5(refresh_token), blobs.refresh, blobs.authentication]);

/** Adds to a JdbcTokenStore in PostgreSQL. */
export async function storeInPostgres(url, signIns) {
  const columns = (rows, count) => Array.from({ length: count }, (_, at) => rows.map((row) => row[at]));
  await query(
    url,
    'insert into oauth_access_token select * from unnest($1::text[], $2::bytea[], $3::text[], $4::bytea[])',
    columns(accessRows(signIns), 4),
  );
  await query(
    url,
    'insert into oauth_refresh_token select * from unnest($1::text[], $2::bytea[], $3::bytea[])',
    columns(refreshRows(signIns), 3),
  );
}

/** `directory` may hold a `dump.rdb`. */
export async function startRedis(scope, { directory = scope.directory(), args = [] } = {}) {
  const port = await freePort();
  const url = `redis://127.0.0.1:${port}`;
  const own = ['--port', `${port}`, '--bind', '127.0.0.1', '--save', ''];
  await scope.launch(program('redis-server'), [...own, ...args], { cwd: directory }).ready(() => isListening(port));
  const client = await createClient({ url })
    .on('error', () => {})
    .connect();
  scope.defer(() => client.destroy());
  /** Adds to a RedisTokenStore. Its index of users was a list before it was a set. */
  const store = (signIns, { prefix = '', index = 'SADD' } = {}) =>
    Promise.all(
      signIns.flatMap(({ user, clientId, access_token, refresh_token, isAccessGone, blobs }) =>
        [
          !isAccessGone && ['SET', `access:${access_token}`, blobs.access],
          !isAccessGone && ['SET', `auth:${access_token}`, blobs.authentication],
          user && [index, `uname_to_access:${clientId}:${user}`, blobs.access],
          refresh_token && ['SET', `refresh:${refresh_token}`, blobs.refresh],
          refresh_token && ['SET', `refresh_auth:${refresh_token}`, blobs.authentication],
        ]
          .filter(Boolean)
          .map(([command, key, value]) => client.sendCommand([command, prefix + key, value])),
      ),
    );
  return { url, client, store };
}
