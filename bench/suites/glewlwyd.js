import { generateKeyPairSync } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import Database from 'better-sqlite3';
import { send } from '../../e2e/support/http.js';
import { freePort, isListening } from '../../e2e/support/processes.js';
import { program } from '../../e2e/support/programs.js';
import { clientCredentials, passwords, refreshes, startKeyturn } from '../contenders.js';
import { compare } from '../measure.js';
import { CLIENT, PASSWORD, USERS } from '../servers/accounts.js';

const encoding = (type) => ({ type, format: 'pem' });

/** Debian's package with its own schema and defaults, on SQLite in WAL mode, with the OAuth2 plugin. */
async function startGlewlwyd(scope) {
  const [directory, port] = [scope.directory(), await freePort()];
  const db = new Database(join(directory, 'glewlwyd.db'));
  db.exec(
    `pragma journal_mode = WAL; ${readFileSync('/usr/share/dbconfig-common/data/glewlwyd/install/sqlite3', 'utf8')}`,
  ).close();
  const modules = Object.entries({ user: 'user', client: 'client', user_auth_scheme: 'scheme', plugin: 'plugin' }).map(
    ([name, path]) => `${name}_module_path="/usr/lib/glewlwyd/${path}"`,
  );
  const config = `port=${port}\nbind_address="127.0.0.1"\nexternal_url="http://127.0.0.1:${port}"\nlogin_url="login.html"\napi_prefix="api"
log_mode="file"\nlog_level="INFO"\nlog_file="log"\ncookie_secure=0\nadmin_scope="g_admin"\nprofile_scope="g_profile"\nhash_algorithm="SHA512"
${modules.join('\n')}\ndatabase = { type = "sqlite3"\npath = "glewlwyd.db" };\n`;
  writeFileSync(join(directory, 'glewlwyd.conf'), config);
  const { pid } = await scope
    .launch(program('glewlwyd'), ['--config-file=glewlwyd.conf'], { cwd: directory })
    .ready(() => isListening(port));
  // The administrator that the package's schema creates in this throwaway database.
  const [cookie] = (
    await send(`http://127.0.0.1:${port}/api/auth/`, { json: { username: 'admin', password: 'password' } })
  ).headers['set-cookie'][0].split(';');
  const add = async (path, json) => {
    const { status, text } = await send(`http://127.0.0.1:${port}/api/${path}/`, { json, headers: { cookie } });
    if (status !== 200) throw new Error(`Glewlwyd refused ${path}: ${status} ${text}`);
  };
  const { privateKey, publicKey } = generateKeyPairSync('rsa', {
    modulusLength: 2048,
    privateKeyEncoding: encoding('pkcs8'),
    publicKeyEncoding: encoding('spki'),
  });
  const grants = Object.entries({ password: true, client: true, refresh: true, code: false, implicit: false }).map(
    ([name, isOn]) => [`auth-type-${name}-enabled`, isOn],
  );
  const lifetimes = {
    'access-token-duration': 3600,
    'refresh-token-duration': 2_592_000,
    'code-duration': 600,
    'refresh-token-rolling': true,
  };
  const parameters = {
    'jwt-type': 'rsa',
    'jwt-key-size': '256',
    key: privateKey,
    cert: publicKey,
    scope: [],
    ...lifetimes,
    ...Object.fromEntries(grants),
  };
  await add('mod/plugin', { module: 'oauth2-glewlwyd', name: 'glwd', parameters });
  await add('scope', { name: 'read', password_required: true, scheme: {} });
  await add('client', {
    client_id: CLIENT[0],
    password: CLIENT[1],
    confidential: true,
    scope: ['read'],
    authorization_type: ['password', 'client_credentials', 'refresh_token'],
  });
  for (const username of USERS.slice(0, 8)) await add('user', { username, password: PASSWORD, scope: ['read'] });
  return { name: 'Glewlwyd', pid, port, path: '/api/glwd/token', rotates: false };
}

export async function glewlwyd(scope, size) {
  const servers = [await startKeyturn(scope), await startGlewlwyd(scope)];
  for (const [title, load] of Object.entries({
    password: passwords,
    refresh: refreshes,
    'client credentials': clientCredentials,
  })) {
    await compare(
      `Beside Glewlwyd: ${title}`,
      await Promise.all(servers.map((server) => load({ ...server, connections: 8 }))),
      size,
    );
  }
}
