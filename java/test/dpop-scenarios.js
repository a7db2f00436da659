// A bound token passes the starter where Spring Security verifies its proof, and nowhere else.
import { createHash, randomUUID } from 'node:crypto';
import { calculateJwkThumbprint, SignJWT } from 'jose';
import { beforeAll, expect, test } from 'vitest';
import { atOnce, outcome, send, tally } from '../../e2e/support/http.js';
import { suiteScope, testScope } from '../../e2e/support/suites.js';
import { newKey } from '../../packages/guard/test/fake-issuer.js';
import { down, inSeconds, ScriptedIssuer } from './scripted-issuer.js';

const NOT_BEARER = 'A sender-constrained token is not a bearer token';
const BAD_PROOF = /^401 DPoP error="invalid_dpop_proof"/;

const challengeOf = ({ status, headers }) => `${status} ${headers['www-authenticate']}`;

export function withDpop(host) {
  const scope = suiteScope();
  let issuer;
  let key;
  let jkt;
  /** On Spring Boot's default filter chain, and on chains of the application's own. */
  let api;
  let custom;

  beforeAll(async () => {
    [issuer, key] = [await ScriptedIssuer.start(scope), await newKey('ES256')];
    jkt = await calculateJwkThumbprint(key.jwk);
    api = await host.start(scope, { issuer: issuer.url, additions: [] });
    // With one thread, each request would meet whatever the one before left on it.
    const settings = {
      'server.tomcat.threads.max': 1,
      'server.tomcat.threads.min-spare': 1,
      'server.forward-headers-strategy': 'native',
    };
    custom = await host.start(scope, { issuer: issuer.url, additions: ['OtherWaysIn'], settings });
  });

  const bound = (claims) => issuer.sign({ cnf: { jkt }, ...claims });

  async function headersFor(token, htu, { signer = key, ...claims } = {}) {
    const ath = createHash('sha256').update(token).digest('base64url');
    const dpop = await new SignJWT({ htm: 'GET', htu, ath, iat: inSeconds(0), jti: randomUUID(), ...claims })
      .setProtectedHeader({ typ: 'dpop+jwt', alg: signer.alg, jwk: signer.jwk })
      .sign(signer.privateKey);
    return { authorization: `DPoP ${token}`, dpop };
  }

  async function call(token, { url = `${api.url}/me`, method, headers, proof } = {}) {
    return send(url, { method, headers: { ...(await headersFor(token, url, proof)), ...headers } });
  }

  test('a bound token with its proof gives the caller, and starts no HTTP session', async () => {
    const { body, headers } = await call(await bound({ user_name: 'ada', authorities: ['CLERK'], scope: 'read' }));
    expect(body).toEqual({ name: 'ada', authorities: ['CLERK', 'SCOPE_read'] });
    expect(headers).not.toHaveProperty('set-cookie');
  });

  test('a POST with a proof needs no CSRF token, and one without still does', async () => {
    expect(outcome(await call(await bound(), { method: 'POST', proof: { htm: 'POST' } }))).toBe('200');
    expect((await send(`${custom.url}/decode`, { method: 'POST' })).status).toBe(403);
  });

  test('a caller without the authority gets 403', async () => {
    expect((await call(await bound(), { url: `${custom.url}/admin` })).status).toBe(403);
  });

  test('a proof works once, also when it is sent several times at once', async () => {
    const headers = await headersFor(await bound(), `${api.url}/me`);
    expect(tally(await atOnce(6, () => send(`${api.url}/me`, { headers })))).toEqual({ 200: 1, 401: 5 });
  });

  test.each([
    ['by another key', async () => ({ signer: await newKey('ES256') })],
    ['for another method', () => ({ htm: 'POST' })],
    ['for another URL', () => ({ htu: `${api.url}/other` })],
    ['for another token', () => ({ ath: createHash('sha256').update('other').digest('base64url') })],
    ['for no token', () => ({ ath: undefined })],
    ['that is old', () => ({ iat: inSeconds(-90) })],
  ])('refuses a proof %s', async (_name, proofFor) => {
    expect(challengeOf(await call(await bound(), { proof: await proofFor() }))).toMatch(BAD_PROOF);
  });

  test('refuses a bound token with no proof, and a proof with a token that is not bound', async () => {
    const headers = { authorization: `DPoP ${await bound()}` };
    expect(challengeOf(await send(`${api.url}/me`, { headers }))).toMatch(/^401 DPoP error="invalid_request"/);
    expect(challengeOf(await call(await issuer.sign()))).toMatch(BAD_PROOF);
  });

  test('takes a proof by an RSA key, but not by an Ed25519 key', async () => {
    const statusWith = async (signer) => {
      const token = await bound({ cnf: { jkt: await calculateJwkThumbprint(signer.jwk) } });
      return (await call(token, { proof: { signer } })).status;
    };
    expect(await statusWith(await newKey('PS256'))).toBe(200);
    expect(await statusWith(await newKey('EdDSA'))).toBe(401);
  });

  test('behind a proxy, the proof is for the public URL', async () => {
    const headers = { 'x-forwarded-proto': 'https', 'x-forwarded-host': 'api.example.org' };
    const [token, url] = [await bound(), `${custom.url}/me`];
    expect(outcome(await call(token, { url, headers, proof: { htu: 'https://api.example.org/me' } }))).toBe('200');
    expect(challengeOf(await call(token, { url, headers }))).toMatch(BAD_PROOF);
  });

  test.each([
    ['a certificate', () => ({ 'x5t#S256': 'x' })],
    ['the key and a certificate', () => ({ jkt, 'x5t#S256': 'x' })],
    ['a jkt that is not text', () => ({ jkt: [jkt] })],
    ['a cnf that is no object', () => jkt],
  ])('a good proof does not admit a token bound to %s', async (_name, cnfFor) => {
    expect(challengeOf(await call(await bound({ cnf: cnfFor() })))).toMatch(/^401 .*must hold a jkt and nothing else/);
  });

  test.each([
    ['for another API', { aud: ['other'] }, 'aud claim is not accepted'],
    ['that is a refresh token', { ati: 'x' }, 'A refresh token is not an access token'],
    ['that has expired', { exp: inSeconds(-21) }, 'expired'],
  ])('a good proof does not admit a token %s', async (_name, claims, reason) => {
    expect(challengeOf(await call(await bound(claims)))).toMatch(new RegExp(`^401 .*${reason}`));
  });

  test('a bound token is refused once it is revoked', async () => {
    const sid = randomUUID();
    const token = await bound({ sid });
    expect(outcome(await call(token))).toBe('200');
    issuer.revoke(sid);
    await expect.poll(async () => challengeOf(await call(token))).toMatch(/^401 .*The token is revoked/);
  });

  test('a bound token gets 503 when its key is unknown and the issuer is down', async () => {
    issuer.change({ faults: { '/jwks': down } });
    testScope().defer(() => issuer.change({ faults: {} }));
    const token = await issuer.sign({ cnf: { jkt } }, { key: await newKey('ES256') });
    await expect.poll(async () => outcome(await call(token))).toBe('503 temporarily_unavailable');
  });

  test('a bound token is refused as Bearer, even with its proof', async () => {
    const token = await bound();
    expect(challengeOf(await call(token, { headers: { authorization: `Bearer ${token}` } }))).toContain(NOT_BEARER);
  });

  test('a bound token is refused in the application’s own header, even beside its proof', async () => {
    const [token, url] = [await bound(), `${custom.url}/me`];
    expect(outcome(await send(url, { headers: { 'x-token': await issuer.sign() } }))).toBe('200');
    expect(challengeOf(await send(url, { headers: { 'x-token': token } }))).toContain(NOT_BEARER);
    expect(challengeOf(await call(token, { url, headers: { 'x-token': token } }))).toContain(NOT_BEARER);
  });

  test('the decoder refuses a bound token to the application, whatever proof came before', async () => {
    const [token, url] = [await bound(), `${custom.url}/decode`];
    const headers = { 'x-decode': token };
    expect((await send(url, { headers: { 'x-decode': await issuer.sign() } })).text).toBe('app');
    expect((await call(token, { url, headers })).text).toContain(NOT_BEARER);
    expect(challengeOf(await call(token, { url, headers, proof: { htm: 'PUT' } }))).toMatch(BAD_PROOF);
    expect((await send(url, { headers })).text).toContain(NOT_BEARER);
  });

  test('an authentication manager of the application’s own, which verifies no proof, gets no bound token', async () => {
    const settings = { 'keyturn.guard.allow-other-decoders': true };
    const own = await host.start(testScope(), { issuer: issuer.url, additions: ['ChainWithOwnManager'], settings });
    expect(await own.status(await issuer.sign())).toBe(200);
    expect((await call(await bound(), { url: `${own.url}/me` })).status).toBe(401);
  });
}
