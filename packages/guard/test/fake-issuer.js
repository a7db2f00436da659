import { randomUUID } from 'node:crypto';
import { createServer } from 'node:http';
import { createGuard } from '@keyturn/guard';
import { exportJWK, generateKeyPair, SignJWT } from 'jose';

export async function newKey(alg = 'RS256') {
  const pair = await generateKeyPair(alg, { extractable: true });
  const kid = randomUUID();
  return { ...pair, alg, kid, jwk: { ...(await exportJWK(pair.publicKey)), kid, alg } };
}

/** Somebody else's issuer: discovery and a JWKS, and no feed. */
export async function startIssuer(scope) {
  const issuer = { keys: [await newKey()], fetches: [], maxAge: 300, isDown: false };
  const server = createServer((request, response) => {
    if (issuer.isDown) return response.writeHead(503).end();
    if (request.url !== '/jwks')
      return response.end(JSON.stringify({ issuer: issuer.url, jwks_uri: `${issuer.url}/jwks` }));
    const etag = `"${issuer.keys.map(({ kid }) => kid)}"`;
    const status = request.headers['if-none-match'] === etag ? 304 : 200;
    issuer.fetches.push(status);
    response
      .writeHead(status, { etag, 'cache-control': `max-age=${issuer.maxAge}` })
      .end(JSON.stringify({ keys: issuer.keys.map(({ jwk }) => jwk) }));
  });
  issuer.url = await scope.listen(server);
  issuer.claims = (claims) => ({ iss: issuer.url, aud: 'api', exp: Math.floor(Date.now() / 1000) + 600, ...claims });
  issuer.sign = (claims, { key = issuer.keys[0], ...header } = {}) =>
    new SignJWT(issuer.claims(claims))
      .setProtectedHeader({ alg: key.alg, kid: key.kid, ...header })
      .sign(key.privateKey, { crit: { unheard: true } });
  issuer.guard = (options) => {
    const guard = createGuard({ issuer: issuer.url, audience: 'api', ...options });
    scope.defer(guard.close);
    return guard;
  };
  return issuer;
}

export const verdict = (promise) =>
  promise.then(
    () => 'allowed',
    (error) => `${error.status} ${error.code}`,
  );
