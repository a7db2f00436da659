import { decodeJwt } from 'jose';
import { pino } from 'pino';
import { beforeAll, describe, expect, test } from 'vitest';
import { BROWSER_CLIENT, tokensFor } from './support/code-flow.js';
import { send } from './support/http.js';
import { startWithClock } from './support/in-process.js';
import { PASSWORD, Site } from './support/site.js';
import { suiteScope } from './support/suites.js';
import { UserAgent } from './support/user-agent.js';

const PERSON = { email: 'ada@example.org', firstName: 'Ada', attributes: { tenant: 'acme', salary: 'secret' } };
const MAPPING = {
  user_id: 'id',
  login: 'username',
  mail: 'email',
  first: 'firstName',
  last: 'lastName',
  groups: 'authorities',
  'https://example.org/tenant': 'attributes.tenant',
  inherited: 'attributes.constructor',
};
const EVERYWHERE = { claims: MAPPING, idClaims: MAPPING, responseFields: MAPPING };

const mappedIn = (values) => Object.fromEntries(Object.entries(values).filter(([name]) => name in MAPPING));

describe('attributes and mappings', () => {
  const scope = suiteScope();
  const lines = [];
  let site;
  let server;
  let user;
  let all;
  beforeAll(async () => {
    site = await Site.create(scope);
    server = await startWithClock(site, {
      logger: pino({ level: 'warn' }, { write: (line) => lines.push(JSON.parse(line)) }),
      claims: ({ clientId, user }) =>
        clientId === 'hooked' ? { seen: user, tenant: 'hook', scope: 'x', ati: 'x' } : {},
    });
    user = await site.addUser(PERSON);
    all = {
      user_id: (await site.admin('GET', `/users/${user[0]}`)).body.id,
      login: user[0],
      mail: PERSON.email,
      first: 'Ada',
      groups: ['STANDARD_USER'],
      'https://example.org/tenant': 'acme',
    };
  });
  const userinfo = async ({ access_token }) =>
    (await send(`${site.url}/oauth/userinfo`, { bearer: access_token })).body;

  test.each(['spring', 'rfc9068', 'opaque'])(
    'a claim shows in introspection and check_token, with the profile %s',
    async (tokenProfile) => {
      const auth = await site.addClient({ claims: MAPPING, tokenProfile });
      const tokens = await site.tokens(...user, { auth });
      expect(mappedIn(tokens)).toEqual({});
      for (const endpoint of ['introspect', 'check_token']) {
        const { body, text } = await site.oauth(endpoint, { token: tokens.access_token }, { auth });
        expect(mappedIn(body)).toEqual(all);
        expect(text).not.toContain('salary');
      }
    },
  );

  test('each mapping goes to its own place', async () => {
    const [claims, idClaims, responseFields] = [{ login: 'username' }, { mail: 'email' }, { first: 'firstName' }];
    const auth = await site.addClient({ ...BROWSER_CLIENT, claims, idClaims, responseFields });
    const tokens = await tokensFor(new UserAgent(site.url), site, auth, { user });
    expect(mappedIn(decodeJwt(tokens.access_token))).toEqual({ login: user[0] });
    expect(mappedIn(decodeJwt(tokens.id_token))).toEqual({ mail: PERSON.email });
    expect(mappedIn(await userinfo(tokens))).toEqual({ mail: PERSON.email });
    expect(mappedIn(tokens)).toEqual({ first: 'Ada' });
    expect(mappedIn(decodeJwt(tokens.refresh_token))).toEqual({});
  });

  test('a client’s own token has its authorities, and nothing of a user', async () => {
    const { body } = await site.clientToken(await site.addClient({ ...EVERYWHERE, authorities: ['JOB'] }));
    expect(mappedIn(body)).toEqual({ groups: ['JOB'] });
    expect(mappedIn(decodeJwt(body.access_token))).toEqual({ groups: ['JOB'] });
  });

  test('an app that asks only who the user is gets what its scopes cover', async () => {
    const auth = await site.addClient({ ...BROWSER_CLIENT, ...EVERYWHERE, firstParty: false });
    const agent = new UserAgent(site.url);
    const { user_id, login, first, mail } = all;
    for (const [scope, expected] of [
      ['openid', { user_id }],
      ['openid email', { user_id, mail }],
      ['openid profile', { user_id, login, first }],
      ['openid read', all],
    ]) {
      const tokens = await tokensFor(agent, site, auth, { user, scope });
      expect(mappedIn(tokens), scope).toEqual(expected);
      expect(mappedIn(decodeJwt(tokens.id_token)), scope).toEqual(expected);
      expect(mappedIn(await userinfo(tokens)), scope).toEqual(expected);
      expect(mappedIn((await site.refresh(tokens, { auth })).body), scope).toEqual(expected);
      expect(mappedIn(decodeJwt(tokens.access_token)), scope).toEqual(expected === all ? all : {});
    }
  });

  test('the commands set them, and a change shows at the next refresh', async () => {
    await site.cli('users add bo --password-stdin --attribute tenant=a=b --attribute plan=gold', { input: PASSWORD });
    const auth = await site.addClient({ claims: { tenant: 'attributes.tenant' }, idClaims: { roles: 'authorities' } });
    const tokens = await site.tokens('bo', PASSWORD, { auth });
    expect(decodeJwt(tokens.access_token).tenant).toBe('a=b');
    const { attributes } = await site.cli('users update bo --attribute tenant= --attribute region=eu');
    expect(attributes).toEqual({ plan: 'gold', region: 'eu' });
    const options = '--claim where=attributes.region --response-field plan=attributes.plan --id-claim'.split(' ');
    const client = await site.cli(['clients', 'update', auth[0], ...options, '']);
    expect(client.idClaims).toEqual({});
    await server.watcher.sync();
    const { body } = await site.refresh(tokens, { auth });
    expect(body.plan).toBe('gold');
    expect(decodeJwt(body.access_token).where).toBe('eu');
    expect(decodeJwt(body.access_token)).not.toHaveProperty('tenant');
    expect((await site.attempt('clients update x --claim a=id --claim a=email')).stderr).toContain('a is given twice');
  });

  test('a number, a list and a constant come out as a TokenEnhancer gave them', async () => {
    const attributes = { dept: '7', teams: '["a",{"b":true}]', long: '9007199254740993', word: 'north' };
    const claims = Object.fromEntries(Object.keys(attributes).map((key) => [key, `attributes.${key}:json`]));
    const auth = await site.addClient({ claims: { ...claims, license: 'text:made by acme' } });
    const tokens = await site.tokens(...(await site.addUser({ attributes })), { auth });
    const expected = { ...attributes, dept: 7, teams: ['a', { b: true }], license: 'made by acme' };
    expect(decodeJwt(tokens.access_token)).toMatchObject(expected);
    expect(decodeJwt((await site.clientToken(auth)).body.access_token).license).toBe('made by acme');
  });

  test.each([
    ['claims', 'sub Scope user_name authorities roles stamps ati cnf events active error grant_type cid acr toString'],
    ['idClaims', 'sub aud nonce at_hash auth_time email email_verified preferred_username user_name authorities'],
    ['responseFields', 'access_token refresh_token expires_in scope jti error id_token Token_Type toJSON'],
  ])('reserved names are refused in %s', async (field, names) => {
    for (const name of names.split(' ')) {
      const { body } = await site.admin('PATCH', '/clients/testjwtclientid', { [field]: { [name]: 'id' } });
      expect(body.error_description).toContain(`${field}.${name} is a reserved name`);
    }
  });

  test.each([
    ['/clients/testjwtclientid', { claims: { hash: 'passwordHash' } }, 'claims.hash must come from id,'],
    ['/clients/testjwtclientid', { claims: { all: 'attributes.' } }, 'claims.all must come from id,'],
    ['/clients/testjwtclientid', { claims: { ['__proto__']: 'id' } }, 'claims.__proto__ must be a word'],
    ['/users/john.doe', { attributes: { ['__proto__']: 'x' } }, 'attributes.__proto__ must be a letter'],
    ['/users/john.doe', { attributes: { age: 7 } }, 'expected string'],
    ['/users/john.doe', { attributes: { note: 'a\nb' } }, 'attributes.note has a control character'],
  ])('%s refuses %j', async (path, patch, message) => {
    expect((await site.admin('PATCH', path, patch)).body.error_description).toContain(message);
  });

  test('the admin API merges attributes, and the limit holds for all of them together', async () => {
    const long = 'x'.repeat(1024);
    const [name] = await site.addUser({ attributes: { a: long, b: long, c: long } });
    const patch = (attributes) => site.admin('PATCH', `/users/${name}`, { attributes });
    expect((await patch({ d: long })).body.error_description).toBe('attributes are larger than 4096 bytes');
    expect((await patch({ a: null, b: '', d: 'new' })).body.attributes).toEqual({ c: long, d: 'new' });
  });

  test('the claims hook sees names and attributes, and each reserved name that it returns is logged once', async () => {
    const auth = await site.addClient({ id: 'hooked', claims: { tenant: 'attributes.tenant' } });
    await site.tokens(...user, { auth });
    const claims = decodeJwt((await site.tokens(...user, { auth })).access_token);
    expect(claims).toMatchObject({ seen: { ...PERSON, lastName: null }, tenant: 'acme', scope: ['read', 'write'] });
    expect(lines.filter(({ claim }) => claim).map(({ claim }) => claim)).toEqual(['scope', 'ati']);
  });
});
