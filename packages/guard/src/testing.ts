import { createHash, randomUUID } from 'node:crypto';
import { calculateJwkThumbprint, exportJWK, generateKeyPair, SignJWT } from 'jose';
import { createGuard, type Guard } from './guard.js';
import type { IssuerOptions, SharedOptions } from './options.js';

export interface TestToken {
  /** `null` makes a client's own token. */
  username?: string | null;
  clientId?: string;
  scopes?: string[];
  authorities?: string[];
  /** Negative for an expired token. */
  expiresInSeconds?: number;
  /** Added last, so they can replace any claim. */
  claims?: Record<string, unknown>;
}

export interface TestIssuer {
  /** A real guard that trusts this issuer alone. It opens no socket and needs no closing. */
  guard: Guard;
  token(token?: TestToken): Promise<string>;
  /** `{ authorization: 'Bearer …' }` */
  headers(token?: TestToken): Promise<{ authorization: string }>;
  /** A bound token and a proof for one request to this whole URL: `{ authorization: 'DPoP …', dpop: '…' }` */
  dpopHeaders(method: string, url: string, token?: TestToken): Promise<{ authorization: string; dpop: string }>;
}

/** An issuer inside the test's own process, with a key of its own. */
export async function createTestIssuer(options: SharedOptions & Partial<IssuerOptions> = {}): Promise<TestIssuer> {
  const { issuer = 'https://issuer.test', audience = 'test' } = options;
  const { privateKey, publicKey } = await generateKeyPair('ES256');
  const keys = [{ ...(await exportJWK(publicKey)), kid: 'test' }];
  const fetch = async (): Promise<Response> => Response.json({ keys });

  const token = (token: TestToken = {}): Promise<string> => {
    const { username = 'test-user', clientId = 'test-client', expiresInSeconds = 300 } = token;
    return new SignJWT({
      iss: issuer,
      aud: [audience].flat(),
      sub: username ?? clientId,
      exp: Math.floor(Date.now() / 1000) + expiresInSeconds,
      jti: randomUUID(),
      client_id: clientId,
      user_name: username ?? undefined,
      scope: token.scopes ?? [],
      authorities: token.authorities ?? [],
      ...token.claims,
    })
      .setProtectedHeader({ alg: 'ES256', typ: 'JWT', kid: 'test' })
      .sign(privateKey);
  };

  const dpopHeaders: TestIssuer['dpopHeaders'] = async (method, url, given = {}) => {
    const holder = await generateKeyPair('ES256');
    const jwk = await exportJWK(holder.publicKey);
    const bound = await token({
      ...given,
      claims: { cnf: { jkt: await calculateJwkThumbprint(jwk) }, ...given.claims },
    });
    const ath = createHash('sha256').update(bound).digest('base64url');
    const dpop = await new SignJWT({
      jti: randomUUID(),
      htm: method.toUpperCase(),
      htu: url.replace(/[?#].*/s, ''),
      ath,
    })
      .setIssuedAt(Math.floor((options.now ?? Date.now)() / 1000))
      .setProtectedHeader({ alg: 'ES256', typ: 'dpop+jwt', jwk })
      .sign(holder.privateKey);
    return { authorization: `DPoP ${bound}`, dpop };
  };
  return {
    guard: createGuard({ ...options, issuer, audience, jwksUri: `${issuer}/jwks`, fetch }),
    token,
    dpopHeaders,
    headers: async (options) => ({ authorization: `Bearer ${await token(options)}` }),
  };
}
