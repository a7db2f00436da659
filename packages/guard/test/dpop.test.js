import { randomBytes } from 'node:crypto';
import { anyOf, authenticated, boundToken, createGuard, not, scope, tokenIn, user } from '@keyturn/guard';
import { createTestIssuer } from '@keyturn/guard/testing';
import { decodeJwt, exportJWK, SignJWT } from 'jose';
import { describe, expect, test, vi } from 'vitest';
import { newClientKey } from '../../../e2e/support/client-keys.js';
import { atOnce } from '../../../e2e/support/http.js';
import { verdict } from './fake-issuer.js';

const URL = 'http://api.test/orders';
const [BAD_TOKEN, BAD_PROOF, BUSY] = ['401 invalid_token', '401 invalid_dpop_proof', '503 temporarily_unavailable'];
const ALGS = 'algs="RS256 RS384 RS512 PS256 PS384 PS512 ES256 ES384 ES512 EdDSA Ed25519"';
const [key, otherKey, rsaKey] = [await newClientKey(), await newClientKey(), await newClientKey('PS256')];
const inSeconds = (seconds) => Math.floor(Date.now() / 1000) + seconds;
const requestWith = (headers, rest) => ({
  method: 'GET',
  url: '/orders',
  ...rest,
  headers: { host: 'api.test', ...headers },
});

const signed = async (holder, htu, token, changes) => ({
  authorization: `DPoP ${token}`,
  dpop: await holder.proof('GET', htu, { token, ...changes }),
});

async function setUp(options) {
  const { guard, token } = await createTestIssuer(options);
  const bind = (holder, rest) => token({ ...rest, claims: { cnf: { jkt: holder.thumbprint } } });
  const bound = await bind(key);
  const check = (headers, rest, rule = authenticated) => guard.check(requestWith(headers, rest), rule);
  const proven = (changes, htu = URL) => signed(key, htu, bound, changes);
  const ask = async (headers, ...rest) => verdict(check(await headers, ...rest));
  return { guard, token, bind, bound, check, proven, ask };
}

const { guard, token, bind, bound, check, proven, ask } = await setUp({
  headers: ['Authorization', 'X-Token'],
  queryParameter: true,
});

describe('a proof', () => {
  test.each(['ES256', 'ES384', 'ES512', 'RS256', 'EdDSA', 'Ed25519'])('by %s passes, and only once', async (alg) => {
    const holder = await newClientKey(alg);
    const headers = await signed(holder, URL, await bind(holder));
    expect((await check(headers)).username).toBe('test-user');
    expect(await ask(headers)).toBe(BAD_PROOF);
  });

  const claiming = (claims) => () => proven({ claims });
  const replacing = (make) => async () => {
    const headers = await proven();
    return { ...headers, dpop: await make(headers.dpop) };
  };
  test.each([
    ['is missing', replacing(() => undefined), /no DPoP header/],
    ['is there twice', replacing(async (one) => `${one}, ${(await proven()).dpop}`), /more than one/],
    ['is a list of two', replacing((one) => [one, one]), /more than one/],
    ['is no JWT', replacing(() => 'proof'), /malformed/],
    ['has no signature', replacing((one) => one.replace(/[^.]*$/, '')), /signature/],
    ['is oversized', claiming({ padding: 'x'.repeat(9000) }), /longer/],
    ['has another type', () => proven({ header: { typ: 'JWT' } }), /typ/],
    ['has no type', () => proven({ header: { typ: undefined } }), /typ/],
    ['has no key', () => proven({ header: { jwk: undefined } }), /public key/],
    [
      'has the private key',
      async () => proven({ header: { jwk: await exportJWK(key.pair.privateKey) } }),
      /public key/,
    ],
    [
      'is an HMAC',
      replacing((one) =>
        new SignJWT(decodeJwt(one))
          .setProtectedHeader({ alg: 'HS256', typ: 'dpop+jwt', jwk: key.jwk })
          .sign(randomBytes(32)),
      ),
      /algorithm/,
    ],
    [
      'shows the key and is signed by another',
      () => signed(otherKey, URL, bound, { header: { jwk: key.jwk } }),
      /signature/,
    ],
    ['has no ath', claiming({ ath: undefined }), /ath is missing/],
    ['is for another token', replacing(async () => key.proof('GET', URL, { token: await bind(key) })), /another token/],
    ['is for another method', claiming({ htm: 'POST' }), /htm/],
    ['has the method in lower case', claiming({ htm: 'get' }), /htm/],
    ['has no jti', claiming({ jti: undefined }), /jti/],
    ['has a number as jti', claiming({ jti: 7 }), /jti/],
    ['has no iat', claiming({ iat: undefined }), /iat/],
    ['has text as iat', claiming({ iat: 'now' }), /iat/],
    ['is old', () => proven({ claims: { iat: inSeconds(-90) } }), /past/],
    ['is from the future', () => proven({ claims: { iat: inSeconds(90) } }), /future/],
    ['has a list as htu', claiming({ htu: [URL] }), /htu/],
  ])('that %s is refused, though the token and the key are cached', async (_name, make, message) => {
    expect(await ask(proven())).toBe('allowed');
    await expect(check(await make())).rejects.toMatchObject({
      code: 'invalid_dpop_proof',
      message: expect.stringMatching(message),
    });
  });

  test('that gives away a factor of its RSA key is refused', async () => {
    const [{ p }, rsaToken] = [await exportJWK(rsaKey.pair.privateKey), await bind(rsaKey)];
    expect(await ask(signed(rsaKey, URL, rsaToken))).toBe('allowed');
    expect(await ask(signed(rsaKey, URL, rsaToken, { header: { jwk: { ...rsaKey.jwk, p } } }))).toBe(BAD_PROOF);
  });

  test('by another key is refused, also when that key is cached', async () => {
    expect(await ask(signed(otherKey, URL, await bind(otherKey)))).toBe('allowed');
    expect(await ask(signed(otherKey, URL, bound))).toBe(BAD_TOKEN);
  });

  test('that was refused is not used up', async () => {
    const headers = await proven();
    expect(await ask(headers, { method: 'DELETE' })).toBe(BAD_PROOF);
    expect(await ask(headers)).toBe('allowed');
  });

  test('cannot be checked against headers alone', async () => {
    expect(await verdict(guard.check({ headers: await proven() }, authenticated))).toBe(BAD_PROOF);
  });
});

describe('the URL', () => {
  test.each([
    ['HTTP://API.test:80/orders', '/orders', 'allowed'],
    ['http://api.test/orders?a=1#b', '/orders?c=2', 'allowed'],
    ['ws://api.test/orders', '/orders', 'allowed'],
    ['http://api.test/~a/%c3%ab/{b}', '/%7Ea/%C3%AB/{b}', 'allowed'],
    ['http://api.test', '/', 'allowed'],
    ['http://api.test/orders', 'http://api.test/orders', 'allowed'],
    ['https://api.test/orders', '/orders', BAD_PROOF],
    ['http://api.test:81/orders', '/orders', BAD_PROOF],
    ['http://other.test/orders', 'http://other.test/orders', BAD_PROOF],
    ['http://other.test/orders', '//other.test/orders', BAD_PROOF],
    ['http://api.test/orders', '/orders/', BAD_PROOF],
    ['http://api.test/orders', '/Orders', BAD_PROOF],
    ['http://api.test/u/a%40b.c/10%3A00', '/u/a@b.c/10:00', 'allowed'],
    ['http://api.test/a%3Bb', '/a;b', BAD_PROOF],
    ['http://api.test/a/b', '/a%2Fb', BAD_PROOF],
    ['http://api.test/orders', '/admin/../orders', BAD_PROOF],
    ['http://api.test/orders', '/admin/%2e%2e/orders', BAD_PROOF],
    ['/orders', '/orders', BAD_PROOF],
  ])('%s, for a request to %s: %s', async (htu, url, expected) => {
    expect(await ask(proven({}, htu), { url })).toBe(expected);
  });

  test('takes no part of its path from Host, and nothing from X-Forwarded-…', async () => {
    for (const host of ['api.test/orders?', 'api.test/orders#', undefined])
      expect(await ask({ ...(await proven()), host }, { url: '/admin' }), host).toBe(BAD_PROOF);
    const forwarded = { 'x-forwarded-host': 'other.test', 'x-forwarded-proto': 'https' };
    expect(await ask({ ...(await proven({}, 'https://other.test/orders')), ...forwarded })).toBe(BAD_PROOF);
    expect(await ask({ ...(await proven()), ...forwarded })).toBe('allowed');
  });

  test('is one of the public URLs, whatever Host says', async () => {
    const { ask, proven } = await setUp({ publicUrl: ['https://shop.test/api/', 'https://old.test'] });
    expect(await ask(proven({}, 'https://shop.test/api/orders'))).toBe('allowed');
    expect(await ask(proven({}, 'https://shop.test/api'), { url: '/' })).toBe('allowed');
    expect(await ask(proven({}, 'https://old.test/orders'))).toBe('allowed');
    expect(await ask(proven({}, 'https://shop.test/orders'))).toBe(BAD_PROOF);
    expect(await ask(proven())).toBe(BAD_PROOF);
  });
});

describe('the scheme', () => {
  test('a bound token is never a bearer token, though it is cached', async () => {
    const { dpop } = await proven();
    expect(await ask(proven())).toBe('allowed');
    expect(await ask({ authorization: `Bearer ${bound}`, dpop })).toBe(BAD_TOKEN);
    expect(await ask({ 'x-token': bound, dpop })).toBe(BAD_TOKEN);
    expect(await ask({ 'x-token': `DPoP ${bound}`, dpop })).toBe(BAD_TOKEN);
    expect(await ask({ dpop }, { url: `/orders?access_token=${bound}` })).toBe(BAD_TOKEN);
    expect(await verdict(guard.verify(bound))).toBe(BAD_TOKEN);
    expect(() => tokenIn({ headers: { authorization: `DPoP ${bound}` } }, ['authorization'])).toThrow('Full');
    expect(await ask({ authorization: `dpop  ${bound}`, dpop })).toBe('allowed');
  });

  test('a token with no key, or with any other binding, does not pass with a proof', async () => {
    expect(await ask(signed(key, URL, await token()))).toBe(BAD_TOKEN);
    const bindings = [
      { 'x5t#S256': 'x' },
      { jkt: key.thumbprint, 'x5t#S256': 'x' },
      { jkt: [key.thumbprint] },
      {},
      null,
    ];
    for (const claims of [...bindings.map((cnf) => ({ cnf })), { token_type: 'DPoP' }]) {
      const odd = await token({ claims });
      expect(await ask(signed(key, URL, odd)), JSON.stringify(claims)).toBe(BAD_TOKEN);
      expect(await ask({ authorization: `Bearer ${odd}` }), JSON.stringify(claims)).toBe(BAD_TOKEN);
    }
  });

  test('the keycloak preset takes a bound token as Keycloak marks it', async () => {
    const { token, ask } = await setUp({ preset: 'keycloak' });
    const claims = { typ: 'DPoP', cnf: { jkt: key.thumbprint, 'kc-jkt-type': 'DPoP' } };
    expect(await ask(signed(key, URL, await token({ claims })))).toBe('allowed');
    expect(await ask({ authorization: `Bearer ${await token({ claims: { typ: 'DPoP' } })}` })).toBe(BAD_TOKEN);
  });

  test('a challenge names DPoP only to a caller or for a rule that has to do with it', async () => {
    const challenge = async (headers, rule) =>
      (await check(await headers, {}, rule).catch((error) => error)).headers['WWW-Authenticate'].replace(
        /, error_description=".*?"/,
        '',
      );
    const [bearer, both] = ['Bearer realm="test"', `Bearer realm="test", error="invalid_token", DPoP ${ALGS}`];
    const dpop = (error) => `DPoP realm="test", error="${error}", ${ALGS}`;
    expect(await challenge({})).toBe(bearer);
    expect(await challenge({ authorization: 'Bearer x' })).toBe(`${bearer}, error="invalid_token"`);
    expect(await challenge({ authorization: 'DPoP x' })).toBe(dpop('invalid_token'));
    expect(await challenge({ authorization: `DPoP ${bound}` })).toBe(dpop('invalid_dpop_proof'));
    expect(await challenge(proven(), scope('write'))).toBe(dpop('insufficient_scope'));
    expect(await challenge({ authorization: `Bearer ${bound}` })).toBe(both);
    expect(await challenge({ authorization: `Bearer ${await token()}` }, boundToken)).toBe(both);
    expect(await challenge({}, 'isUser() and boundToken')).toBe(`${bearer}, DPoP ${ALGS}`);
  });

  test.each([boundToken, 'boundToken', 'hasBoundToken()'])('the rule %# demands DPoP', async (rule) => {
    expect(await ask(proven(), {}, rule)).toBe('allowed');
    expect(await ask({ authorization: `Bearer ${await token()}`, dpop: (await proven()).dpop }, {}, rule)).toBe(
      BAD_TOKEN,
    );
  });

  test('the rule combines with others', async () => {
    const bearer = { authorization: `Bearer ${await token({ scopes: ['old'] })}` };
    expect(await ask(bearer, {}, anyOf(boundToken, scope('old')))).toBe('allowed');
    expect(await ask(proven(), {}, not(boundToken))).toBe('403 access_denied');
  });
});

describe('replay', () => {
  async function withClock(options) {
    const clock = { ms: Date.now() };
    const parts = await setUp({ now: () => clock.ms, ...options });
    const claims = (seconds = 0) => ({ claims: { iat: Math.floor(clock.ms / 1000) + seconds } });
    return { ...parts, clock, claims };
  }

  test('of many at once, one passes', async () => {
    const headers = await proven();
    expect((await atOnce(20, () => ask(headers))).filter((answer) => answer === 'allowed')).toHaveLength(1);
  });

  test('a jti is used up for its key alone', async () => {
    const claims = { jti: 'one' };
    expect(await ask(proven({ claims }))).toBe('allowed');
    expect(await ask(proven({ claims: { ...claims, iat: inSeconds(-9) } }))).toBe(BAD_PROOF);
    expect(await ask(signed(otherKey, URL, await bind(otherKey), { claims }))).toBe('allowed');
  });

  test('a proof from a clock that is ahead is remembered until it is too old', async () => {
    const { ask, proven, clock, claims } = await withClock();
    const headers = await proven(claims(59));
    expect(await ask(headers)).toBe('allowed');
    for (let seconds = 1; seconds < 130; seconds++) {
      clock.ms += 1000;
      expect(await ask(headers), `after ${seconds} s`).toBe(BAD_PROOF);
    }
  });

  test('a flood forgets no proof and keeps out only its sender, with whatever key, until its proofs are old', async () => {
    const { ask, proven, bind, clock, claims } = await withClock({ maxRememberedProofs: 20 });
    const first = await proven(claims());
    expect(await ask(first)).toBe('allowed');
    const flood = await atOnce(40, () => ask(proven(claims())));
    expect(flood.filter((answer) => answer === 'allowed')).toHaveLength(11);
    expect(await ask(signed(otherKey, URL, await bind(otherKey), claims()))).toBe(BUSY);
    expect(await ask(first)).toBe(BAD_PROOF);
    const visit = async (username) => ask(signed(key, URL, await bind(key, { username }), claims()));
    for (let index = 0; index < 8; index++) expect(await visit(`user-${index}`)).toBe('allowed');
    expect(await visit('one-too-many')).toBe(BUSY);
    clock.ms += 67_000;
    expect(await ask(proven(claims()))).toBe('allowed');
  });

  test('a shared store decides, and one that fails or answers anything but true lets nobody in', async () => {
    const spend = vi.fn(async () => true);
    const { ask, proven } = await setUp({ replayStore: { spend } });
    const headers = await proven();
    expect(await ask(headers)).toBe('allowed');
    const [[id, keepMs]] = spend.mock.calls;
    expect(keepMs).toBeGreaterThan(55_000);
    spend.mockResolvedValueOnce(false);
    expect(await ask(headers)).toBe(BAD_PROOF);
    expect(spend.mock.calls[1][0]).toBe(id);
    spend.mockResolvedValueOnce('OK');
    expect(await ask(proven())).toBe(BAD_PROOF);
    spend.mockRejectedValueOnce(new Error('The store is down'));
    expect(await ask(proven())).toBe(BUSY);
  });

  test('a watched connection outlives its proof, and ends with its token', async () => {
    const { guard, check, proven, clock } = await withClock();
    const caller = await check(await proven());
    clock.ms += 400_000;
    expect((await new Promise((resolve) => guard.watch(caller, resolve))).message).toBe('The token has expired');
  });
});

test.each([
  { publicUrl: 'api.test' },
  { publicUrl: 'https://api.test/?a' },
  { publicUrl: [] },
  { proofMaxAgeSeconds: 301 },
  { maxRememberedProofs: 0 },
  { replayStore: {} },
])('the option %j is refused by name', (options) => {
  expect(() => createGuard({ issuer: 'http://127.0.0.1:1', audience: 'api', ...options })).toThrow(
    Object.keys(options)[0],
  );
});

describe('the actor', () => {
  const acting = async (act) => check({ authorization: `Bearer ${await token({ claims: { act } })}` }, {}, user);

  test('is the latest service to act, and the token is still the user’s', async () => {
    expect(await acting({ sub: 'b', act: { sub: 'a' } })).toMatchObject({ actor: 'b', username: 'test-user' });
    expect((await acting({ client_id: 'a' })).actor).toBe('a');
    expect((await acting(undefined)).actor).toBeUndefined();
    expect((await acting('a claim of the issuer’s own')).actor).toBeUndefined();
  });

  test.each([{}, { sub: 7 }, { sub: '' }])(
    '%j passes as it always did, and still shows that someone acts',
    async (act) => {
      expect((await acting(act)).actor).toBe('unknown');
    },
  );
});
