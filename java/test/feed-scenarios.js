// What every reader of the feed must do, shown with an issuer that follows a script.
import { randomUUID } from 'node:crypto';
import { beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { atOnce, outcome } from '../../e2e/support/http.js';
import { suiteScope, testScope } from '../../e2e/support/suites.js';
import { newKey } from '../../packages/guard/test/fake-issuer.js';
import { down, inSeconds, ScriptedIssuer } from './scripted-issuer.js';

const UNAVAILABLE = '503 temporarily_unavailable';

/** Signs a token, revokes it, and waits for its refusal. The API has then read all that came before. */
async function expectFollows(issuer, api) {
  const jti = randomUUID();
  const token = await issuer.sign({ jti });
  await expect.poll(() => api.status(token)).toBe(200);
  issuer.revoke(jti);
  await expect.poll(() => api.status(token)).toBe(401);
}

export function whileRunning(host) {
  const scope = suiteScope();
  let issuer;
  let api;

  beforeAll(async () => {
    // Nothing listens at the public URL, so all of this also goes by the internal one.
    issuer = await ScriptedIssuer.start(scope, { url: 'http://127.0.0.1:1/uaa' });
    api = await host.start(scope, { issuer: issuer.url, internalUrl: issuer.address });
  });
  beforeEach(() => issuer.change({ fields: {}, faults: {}, pageSize: 1000 }));

  test.each([
    ['jti', (id) => ({ jti: id })],
    ['sid', (id) => ({ sid: id })],
    ['last stamp', (id) => ({ stamps: ['first', id] })],
  ])('refuses a token whose %s is listed, and no other', async (_name, claimsFor) => {
    const id = randomUUID();
    const [token, other] = [await issuer.sign(claimsFor(id)), await issuer.sign(claimsFor(randomUUID()))];
    expect(await api.status(token)).toBe(200);
    issuer.revoke(id);
    await expect.poll(() => api.status(token)).toBe(401);
    expect((await api.me(token)).headers['www-authenticate']).toMatch(/error="invalid_token".*The token is revoked/);
    expect(await api.status(other)).toBe(200);
  });

  test.each([
    ['an ID token', { at_hash: 'x' }],
    ['an ID token without at_hash', { client_id: undefined, nonce: 'x' }],
    ['a refresh token', { ati: 'x' }],
    ['a token of the refresh type', {}, { typ: 'rt+jwt' }],
    ['a logout token', { client_id: undefined, events: { 'http://schemas.openid.net/event/backchannel-logout': {} } }],
    ['a logout token that names a client', { events: { 'http://schemas.openid.net/event/backchannel-logout': {} } }],
    ['a token that calls itself a refresh token', { typ: 'Refresh' }],
    ['a token that calls itself an ID token', { token_use: 'id' }],
    ['a client_id that is not text', { client_id: 7 }],
    ['a token bound to a DPoP key', { cnf: { jkt: 'x' } }],
    ['a token bound to a certificate', { cnf: { 'x5t#S256': 'x' } }],
    ['a token for userinfo', { aud: ['keyturn-userinfo'] }],
    ['a token for another API', { aud: ['other'] }],
    ['a token with no audience', { aud: undefined }],
    ['another issuer’s token', { iss: 'https://other.example.org' }],
    ['a token with no issuer', { iss: undefined }],
    ['a token with no expiry', { exp: undefined }],
    ['a token that is not valid yet', { nbf: inSeconds(3600) }],
    ['stamps that are not text', { stamps: [1] }],
    ['a sid that is not text', { sid: 1 }],
    ['a user name that is not text', { user_name: ['root'] }],
    ['authorities that are not text', { authorities: [{ name: 'ADMIN' }] }],
    ['a critical header that it does not know', {}, { crit: ['unheard'], unheard: 1 }],
  ])('refuses %s', async (_name, claims, header) => {
    expect(await api.status(await issuer.sign(claims, header))).toBe(401);
  });

  test('refuses an expired token before its revocation can be forgotten', async () => {
    expect(await api.status(await issuer.sign({ exp: inSeconds(-21) }))).toBe(401);
  });

  test('refuses a token that is unsigned, signed with a shared secret, or no JWT', async () => {
    const [, claims] = (await issuer.sign()).split('.');
    const { kid, jwk } = issuer.keys[0];
    const none = Buffer.from(JSON.stringify({ alg: 'none', kid })).toString('base64url');
    const key = { alg: 'HS256', kid, privateKey: Buffer.from(JSON.stringify(jwk)) };
    expect(await api.status(`${none}.${claims}.`)).toBe(401);
    expect(await api.status(await issuer.sign({}, { key }))).toBe(401);
    expect(await api.status('a'.repeat(64))).toBe(401);
  });

  test.each(['RS256', 'PS256', 'ES256', 'EdDSA'])(
    'learns of a new %s key, and checks signatures by it',
    async (alg) => {
      const key = await newKey(alg);
      issuer.change({ keys: [...issuer.keys, key] });
      await expect.poll(() => issuer.asked.at(-1).keys).toBe(issuer.etag);
      const token = await issuer.sign({}, { key });
      expect(await api.status(token)).toBe(200);
      const [header, , signature] = token.split('.');
      expect(await api.status([header, (await issuer.sign()).split('.')[1], signature].join('.'))).toBe(401);
      expect(await api.status(token.slice(0, -8))).toBe(401);
      expect(await api.status(await issuer.sign({}, { key, crit: ['unheard'], unheard: 1 }))).toBe(401);
    },
  );

  test('fails no request for a key that the feed has not told of, but fetches seldom for made-up ones', async () => {
    const [key, before] = [await newKey('ES256'), issuer.keyFetches];
    issuer.keys = [...issuer.keys, key];
    const token = await issuer.sign({}, { key });
    expect(await atOnce(8, () => api.status(token))).toEqual(Array(8).fill(200));
    const madeUp = await atOnce(20, async () => api.status(await issuer.sign({}, { kid: randomUUID() })));
    expect(madeUp).toEqual(Array(20).fill(401));
    expect(issuer.keyFetches - before).toBeLessThan(4);
  });

  test.each([
    ['is listed in the feed', (key) => issuer.revoke(key.kid)],
    ['has left the key set', (key) => issuer.change({ keys: issuer.keys.filter((other) => other !== key) })],
  ])('refuses the tokens of a key that %s', async (_name, act) => {
    const key = await newKey('ES256');
    issuer.change({ keys: [...issuer.keys, key] });
    const token = await issuer.sign({}, { key });
    await expect.poll(() => api.status(token)).toBe(200);
    act(key);
    await expect.poll(() => api.status(token)).toBe(401);
    expect(await api.status(await issuer.sign())).toBe(200);
  });

  test('answers 503 for an unknown key while the key set is unreachable, and still follows the feed', async () => {
    const key = await newKey('ES256');
    const token = await issuer.sign({}, { key });
    issuer.change({ keys: [...issuer.keys, key], faults: { '/jwks': down } });
    await expect.poll(() => api.me(token).then(outcome)).toBe(UNAVAILABLE);
    await expectFollows(issuer, api);
    // Otherwise the guard would try again only when its wait for the feed is over.
    issuer.change({ faults: {}, fields: { busy: true } });
    await expect.poll(() => api.status(token)).toBe(200);
  });

  test('asks for the next page without waiting while there are more', async () => {
    await expect.poll(() => issuer.asked.at(-1).cursor).toBe(`${issuer.log.length}`);
    const [ids, from] = [[randomUUID(), randomUUID(), randomUUID()], issuer.log.length];
    const token = await issuer.sign({ jti: ids[2] });
    issuer.change({ pageSize: 1, log: [...issuer.log, ...ids.map((id) => [id, inSeconds(600)])] });
    await expect.poll(() => api.status(token)).toBe(401);
    const waitAt = (position) => Number(issuer.asked.find(({ cursor }) => cursor === `${position}`)?.wait);
    expect(waitAt(from + 1)).toBe(0);
    expect(waitAt(from + 2)).toBe(0);
    await expect.poll(() => waitAt(from + 3)).toBe(10);
  });

  test('after a restore, sends the smaller cursor back and keeps what it knew', async () => {
    const token = await issuer.sign({ jti: 'lost' });
    issuer.change({ log: [...issuer.log, ['kept', inSeconds(600)], ['lost', inSeconds(600)]] });
    await expect.poll(() => api.status(token)).toBe(401);
    issuer.change({ log: issuer.log.slice(0, 1) });
    await expect.poll(() => issuer.asked.at(-1).cursor).toBe('1');
    await expectFollows(issuer, api);
    expect(await api.status(token)).toBe(401);
  });

  test('pauses between requests to a busy issuer, and still follows it', async () => {
    const [before, startMs] = [issuer.asked.length, performance.now()];
    issuer.change({ fields: { busy: true } });
    await expect.poll(() => issuer.asked.length).toBeGreaterThan(before + 2);
    // A slow machine only lengthens the two pauses.
    expect(performance.now() - startMs).toBeGreaterThan(700);
    await expectFollows(issuer, api);
  });

  test.each([
    ['an error', down],
    ['a dropped connection', (response) => response.destroy()],
    ['a web page', (response) => response.end('<html>')],
    ['null', (response) => response.end('null')],
    ['a malformed entry', (response) => response.end('{"cursor":"999","entries":[[1,2]]}')],
    ['a redirect', (response) => response.writeHead(302, { location: '/feed?cursor=999&wait=0' }).end()],
  ])('goes on from the same cursor after %s', async (_name, fault) => {
    const before = issuer.asked.length;
    await new Promise((resolve) => issuer.change({ faults: { '/feed': (response) => resolve(fault(response)) } }));
    issuer.change({ faults: {} });
    await expectFollows(issuer, api);
    expect(issuer.asked.slice(before).map(({ cursor }) => cursor)).not.toContain('999');
  });
}

export function fromTheStart(host) {
  test('starts while the issuer is down, takes no token before the whole snapshot, and 503s when stale', async () => {
    const scope = testScope();
    const log = ['a', 'b', 'last'].map((id) => [id, inSeconds(600)]);
    const issuer = await ScriptedIssuer.start(scope, { log, pageSize: 2, faults: { '*': down } });
    const api = await host.start(scope, { issuer: issuer.url, maxStaleSeconds: 2 });
    const [good, revoked] = [await issuer.sign(), await issuer.sign({ jti: 'last' })];
    const first = await api.me(good);
    expect(outcome(first)).toBe(UNAVAILABLE);
    expect(first.headers['retry-after']).toBe('1');
    expect(await api.status('malformed')).toBe(401);
    expect(await api.health()).toMatchObject({ ready: false, issuer: issuer.url });

    const firstPage = JSON.stringify({ entries: log.slice(0, 2), cursor: '2', more: true, keys: issuer.etag });
    const halfway = (response) => (response.req.url.includes('cursor=2') ? down(response) : response.end(firstPage));
    issuer.change({ faults: { '/feed': halfway } });
    await expect.poll(() => issuer.asked.map(({ cursor }) => cursor)).toContain('2');
    expect(outcome(await api.me(revoked))).toBe(UNAVAILABLE);

    issuer.change({ faults: {} });
    await expect.poll(api.health).toMatchObject({ ready: true, revocations: 3 });
    expect(await api.status(revoked)).toBe(401);
    expect(await api.status(good)).toBe(200);

    issuer.change({ faults: { '*': down } });
    await expect.poll(() => api.me(good).then(outcome)).toBe(UNAVAILABLE);
    const health = await api.health();
    expect(health.ready).toBe(false);
    expect(health.staleSeconds).toBeGreaterThanOrEqual(2);
    expect(await api.status(revoked)).toBe(401);

    const missed = await issuer.sign({ jti: 'missed' });
    issuer.change({ log: [...log, ['missed', inSeconds(600)]], faults: {} });
    await expect.poll(() => api.status(good)).toBe(200);
    expect(await api.status(missed)).toBe(401);
  });

  describe.each([
    ['behind', () => inSeconds(-2000), -1000, -3000],
    ['ahead', () => inSeconds(2000), 1000, -1000],
    ['not told', () => undefined, -1000, -90_000],
  ])('when the issuer’s time is %s', (_name, time, keptSeconds, forgottenSeconds) => {
    test('forgets an entry only when both clocks have passed it', async () => {
      const scope = testScope();
      const log = Object.entries({ kept: inSeconds(keptSeconds), forgotten: inSeconds(forgottenSeconds) });
      // Of two times for one id, the later counts.
      log.push(['kept', inSeconds(forgottenSeconds)]);
      const issuer = await ScriptedIssuer.start(scope, { log, fields: { time: time() } });
      const api = await host.start(scope, { issuer: issuer.url, additions: [] });
      expect(await api.status(await issuer.sign({ jti: 'kept' }))).toBe(401);
      expect(await api.status(await issuer.sign({ jti: 'forgotten' }))).toBe(200);
    });
  });
}

/** All at once, because each must sit out its timeout. */
export function afterAStall(hosts) {
  test('each gives up on an answer that stalls halfway, and follows the feed again', async () => {
    const scope = testScope();
    const runs = hosts.map(async (host) => {
      const issuer = await ScriptedIssuer.start(scope);
      const api = await host.start(scope, { issuer: issuer.url, maxStaleSeconds: 1, additions: [] });
      await expectFollows(issuer, api);
      await new Promise((resolve) =>
        issuer.change({ faults: { '/feed': (response) => response.write('{', resolve) } }),
      );
      issuer.change({ faults: {} });
      await expectFollows(issuer, api);
    });
    await Promise.all(runs);
  });
}
