import { beforeAll, expect, test } from 'vitest';
import { newClientKey } from './support/client-keys.js';
import { atOnce, outcome, tally } from './support/http.js';
import { until } from './support/processes.js';
import { DEMO_CLIENT, Site } from './support/site.js';
import { describeOnPostgres, suiteScope } from './support/suites.js';

describeOnPostgres('proofs, assertions and exchanges on two servers', (database) => {
  const scope = suiteScope();
  let site;
  let urls;
  let key;
  let service;

  beforeAll(async () => {
    [site, key] = [await Site.create(scope, database), await newClientKey()];
    await site.startAuth();
    urls = [site.url, (await site.startPeer()).url];
    await site.addClient({ id: 'signer', secret: undefined, jwks: { keys: [key.jwk] } });
    service = await site.addClient({ grants: ['token_exchange'], exchangeFrom: ['testjwtresourceid'] });
  });

  /** Each gives a request that can be sent again, to any server. */
  const REQUESTS = {
    async 'a proof'() {
      const headers = { dpop: await key.proof('POST', `${site.url}/oauth/token`) };
      return (url) => site.clientToken(DEMO_CLIENT, { url, headers });
    },
    async 'an assertion for a token'() {
      const form = { grant_type: 'client_credentials', ...(await key.assertion('signer', site.url)) };
      return (url) => site.oauth('token', form, { url, auth: null });
    },
    async 'an assertion for introspection'() {
      const form = { token: 'unknown', ...(await key.assertion('signer', site.url)) };
      return (url) => site.oauth('introspect', form, { url, auth: null });
    },
  };

  test.each(Object.keys(REQUESTS))('of twenty at once with %s, one passes', async (name) => {
    const request = await REQUESTS[name]();
    const refusal = name === 'a proof' ? '400 invalid_dpop_proof' : '401 invalid_client';
    expect(tally(await atOnce(20, (index) => request(urls[index % 2])))).toEqual({ 200: 1, [refusal]: 19 });
  });

  test('with the database down they get 503, and afterwards what was spent is still spent', async () => {
    const spent = await REQUESTS['a proof']();
    expect(outcome(await spent(urls[0]))).toBe('200');
    const form = {
      grant_type: 'urn:ietf:params:oauth:grant-type:token-exchange',
      subject_token_type: 'urn:ietf:params:oauth:token-type:access_token',
      subject_token: (await site.tokens()).access_token,
    };
    const exchange = () => site.oauth('token', form, { auth: service });
    expect(outcome(await exchange())).toBe('200');

    await database.postgres.crash();
    for (const make of Object.values(REQUESTS))
      expect(outcome(await (await make())(urls[0]))).toBe('503 temporarily_unavailable');
    expect(outcome(await exchange())).toBe('503 temporarily_unavailable');

    await database.postgres.start();
    await until(async () => (await exchange()).status === 200, 'the database');
    expect(outcome(await spent(urls[0]))).toBe('400 invalid_dpop_proof');
  });
});
