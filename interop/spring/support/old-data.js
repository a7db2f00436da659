import bcrypt from 'bcrypt';
import { query } from '../../../e2e/support/databases.js';

/** Short, because the checklist waits several times for access tokens to expire. */
export const ACCESS_SECONDS = 12;
export const REFRESH_AHEAD_SECONDS = 10;
export const SMS_CODE = '123456';

export const passwordOf = (username) => `pw-${username}`;
export const credentialsOf = (clientId) => [clientId, `${clientId}-secret`];
const hashOf = (secret) => `{bcrypt}${bcrypt.hashSync(secret, bcrypt.genSaltSync(4, 'a'))}`;

const TABLES = `
  create table users (username text primary key, password text, enabled boolean, tenant text);
  create table authorities (username text, authority text);
  create table oauth_client_details (
    client_id text primary key, resource_ids text, client_secret text, scope text, authorized_grant_types text,
    web_server_redirect_uri text, authorities text, access_token_validity integer, refresh_token_validity integer,
    additional_information text, autoapprove text)`;
const TOKEN_TABLES = `
  create table oauth_access_token (
    token_id text, token bytea, authentication_id text primary key, user_name text, client_id text,
    authentication bytea, refresh_token text);
  create table oauth_refresh_token (token_id text, token bytea, authentication bytea)`;

export async function addUsers(url, usernames, { enabled = true } = {}) {
  const hashes = usernames.map((username) => hashOf(passwordOf(username)));
  await query(url, `insert into users select unnest($1::text[]), unnest($2::text[]), $3, 'acme'`, [
    usernames,
    hashes,
    enabled,
  ]);
  await query(url, `insert into authorities select * from unnest($1::text[]) name, unnest($2::text[]) authority`, [
    usernames,
    ['ROLE_CLERK', 'ROLE_USER'],
  ]);
}

/** The old server's database, with its clients. `api` is the one whose credentials the APIs use. */
export async function newOldDatabase(postgres, { redirectUri, hasTokenTables }) {
  const url = await postgres.newDatabase();
  await query(url, hasTokenTables ? `${TABLES}; ${TOKEN_TABLES}` : TABLES);
  const clients = [
    ['app', 'password,sms,refresh_token'],
    ['web', 'authorization_code,refresh_token', redirectUri],
    ['batch', 'client_credentials'],
    ['api', 'client_credentials'],
    ['kiosk', 'password'],
  ];
  for (const [id, grants, uri] of clients) {
    await query(
      url,
      `insert into oauth_client_details values ($1, 'orders', $2, 'read,write', $3, $4, 'ROLE_CLIENT', $5, null, null, 'true')`,
      [id, hashOf(credentialsOf(id)[1]), grants, uri, ACCESS_SECONDS],
    );
  }
  return url;
}

/** Sets the lifetime of the access tokens that the old server gives to `kiosk`. */
export const setKioskLifetime = (url, seconds) =>
  query(url, `update oauth_client_details set access_token_validity = $1 where client_id = 'kiosk'`, [seconds]);
