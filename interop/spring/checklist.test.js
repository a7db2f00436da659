import * as openid from 'openid-client';
import { beforeAll, test } from 'vitest';
import { startPostgres } from '../../e2e/support/databases.js';
import { outcome, send } from '../../e2e/support/http.js';
import { startWithClock } from '../../e2e/support/in-process.js';
import { freePort } from '../../e2e/support/processes.js';
import { DEMO_CLIENT, Site } from '../../e2e/support/site.js';
import { describeWith, suiteScope } from '../../e2e/support/suites.js';
import { KNOWN_DIFFERENCES } from './known-differences.js';
import { signInAt } from './support/callers.js';
import { Estate } from './support/estate.js';
import { buildApps, prefixed, startCurrentApi, startJvm } from './support/java.js';
import { Move } from './support/move.js';
import { passwordOf } from './support/old-data.js';

/** `checker` is how one of its APIs checks tokens. `isOnPostgres` is about Keyturn's own database. */
const OLD_SERVERS = [
  { kind: 'hmac', name: 'JWTs under an HMAC secret', checker: 'JwtAccessTokenConverter', tellsTheTime: true },
  { kind: 'rsa', name: 'JWTs under an RSA key', checker: 'JwtAccessTokenConverter', isOnPostgres: true },
  { kind: 'jdbc', name: 'a JdbcTokenStore', checker: 'RemoteTokenServices', isOnPostgres: true, tellsTheTime: true },
  { kind: 'redis', name: 'a RedisTokenStore', checker: 'RemoteTokenServices' },
];

/** What each API must have said of each caller, from the first call to the last. */
function expectedAnswers() {
  const scopes = ['read', 'write'];
  const entries = ['ada', 'bo', 'cy', 'dee', 'batch'].flatMap((name) => {
    const authorities = name === 'batch' ? ['ROLE_CLIENT'] : ['ROLE_CLERK', 'ROLE_USER'];
    return [
      [`${name} at check-token`, [{ name, authorities, scopes }]],
      [`${name} at orders`, [{ name, authorities, scopes }]],
      // UserInfoTokenServices reads no scopes.
      [`${name} at user-info`, [{ name, authorities, scopes: [] }]],
      [`${name} at current`, [{ name, authorities: [...authorities, 'SCOPE_read', 'SCOPE_write'] }]],
    ];
  });
  return Object.fromEntries(entries);
}

describeWith(['mvn', 'initdb', 'redis-server'], 'real Spring programs', () => {
  const scope = suiteScope();
  const shared = {};
  beforeAll(async () => {
    [shared.postgres] = await Promise.all([startPostgres(scope), buildApps()]);
    shared.jvms = { old: await startJvm(scope, 'old'), current: await startJvm(scope, 'current') };
  });

  test.concurrent.for(OLD_SERVERS)(
    'no request fails and nobody signs in again, in the move from $name and back',
    async (server, { expect, onTestFinished }) => {
      const estate = await Estate.create(scope, server.kind, shared);
      const move = new Move(expect, estate, server.checker);
      onTestFinished(() => move.traffic?.stop());

      await move.signInAtOldServer();
      await move.prepareKeyturn(server.isOnPostgres ? shared.postgres : undefined);
      await move.switchTraffic();
      expect.soft(await move.compareAnswers()).toEqual(KNOWN_DIFFERENCES[server.kind]);
      await move.signInAtKeyturn();
      if (server.kind === 'rsa') await move.restartApiOnTokenKey();
      await move.moveApisToJwks(server);
      await move.rotateKeys();
      await move.goBack();
      await move.moveForGood();
      await move.traffic.stop();

      expect(move.traffic.failures).toEqual([]);
      expect(move.traffic.distinctAnswers()).toEqual(expectedAnswers());
      expect(await estate.signIns()).toEqual(move.signIns);
    },
  );

  test.concurrent('a current Spring Boot API and login client work without the starter, as the guide says', async ({
    expect,
  }) => {
    const site = await Site.create(scope);
    await site.startAuth();
    const port = await freePort();
    const user = await site.addUser({
      username: 'annabel',
      password: passwordOf('annabel'),
      authorities: ['ROLE_CLERK'],
    });
    const auth = await site.addClient({
      id: 'shop',
      grants: ['password', 'client_credentials', 'authorization_code'],
      scopes: ['read'],
      audiences: ['orders'],
      authorities: ['ROLE_CLIENT'],
      redirectUris: [`http://127.0.0.1:${port}/login/oauth2/code/keyturn`],
      firstParty: true,
    });
    const { access_token: ofUser } = await site.tokens(...user, { auth });
    const { access_token: ofClient } = (await site.clientToken(auth)).body;
    const { access_token: forAnotherApi } = await site.tokens();
    const { current } = shared.jvms;
    const whoami = (api, bearer) => send(`${api}/whoami`, { bearer });

    const plain = await startCurrentApi(current, 'PlainApi', { 'issuer-uri': site.url });
    const { id } = (await site.admin('GET', '/users/annabel')).body;
    expect((await whoami(plain, ofUser)).body).toEqual({ name: id, authorities: ['FACTOR_BEARER', 'SCOPE_read'] });
    expect(outcome(await whoami(plain, forAnotherApi))).toBe('200');

    const api = await startCurrentApi(current, 'Api', { 'issuer-uri': site.url, audiences: 'orders' });
    expect((await whoami(api, ofUser)).body).toEqual({ name: 'annabel', authorities: ['ROLE_CLERK', 'SCOPE_read'] });
    expect((await whoami(api, ofClient)).body).toEqual({ name: 'shop', authorities: ['ROLE_CLIENT', 'SCOPE_read'] });
    expect(outcome(await whoami(api, forAnotherApi))).toBe('401');

    await site.oauth('revoke', { token: ofUser }, { auth });
    expect(outcome(await site.oauth('check_token', { token: ofUser }, { auth }))).toBe('400 invalid_token');
    expect(outcome(await whoami(api, ofUser))).toBe('200');

    const client = await current.start('LoginClient', {
      'server.port': port,
      ...prefixed('spring.security.oauth2.client', {
        'provider.keyturn.issuer-uri': site.url,
        'provider.keyturn.user-name-attribute': 'preferred_username',
        'registration.keyturn.client-id': auth[0],
        'registration.keyturn.client-secret': auth[1],
        'registration.keyturn.scope': 'openid,profile',
      }),
    });
    const { page } = await signInAt(`${client}/whoami`, site.url, 'annabel');
    expect(page.body.name).toBe('annabel');
  });

  test.concurrent('a current Spring Boot API takes a bound token only with a new proof by its key', async ({
    expect,
  }) => {
    const site = await Site.create(scope);
    await startWithClock(site);
    const api = await startCurrentApi(shared.jvms.current, 'DpopApi', { 'issuer-uri': site.url });
    const url = `${api}/whoami`;
    const overHttp = { execute: [openid.allowInsecureRequests] };
    const config = await openid.discovery(new URL(site.url), ...DEMO_CLIENT, undefined, overHttp);
    const newKey = async () => openid.getDPoPHandle(config, await openid.randomDPoPKeyPair());
    const [ownKey, otherKey] = [await newKey(), await newKey()];
    const user = { username: 'john.doe', password: 'jwtpass' };
    const tokens = await openid.genericGrantRequest(config, 'password', user, { DPoP: ownKey });
    expect(tokens.token_type).toBe('dpop');

    let sentHeaders;
    config[openid.customFetch] = (to, options) => {
      sentHeaders = options.headers;
      return fetch(to, options);
    };
    const call = (DPoP) =>
      openid.fetchProtectedResource(config, tokens.access_token, new URL(url), 'GET', null, undefined, { DPoP });
    const { id } = (await site.admin('GET', '/users/john.doe')).body;
    expect((await (await call(ownKey)).json()).name).toBe(id);

    const replayed = await send(url, { headers: sentHeaders });
    expect(replayed.status).toBe(401);
    expect(replayed.headers['www-authenticate']).toContain('DPoP error="invalid_dpop_proof"');

    const asBearer = await send(url, { bearer: tokens.access_token });
    expect(asBearer.status).toBe(401);
    expect(asBearer.headers['www-authenticate']).toContain('Bearer error="invalid_token"');

    await expect(call(otherKey)).rejects.toMatchObject({
      status: 401,
      cause: [{ scheme: 'dpop', parameters: { error: 'invalid_dpop_proof' } }],
    });
    expect((await call(ownKey)).status).toBe(200);
  });
});
