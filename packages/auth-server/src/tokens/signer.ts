import { createHash, type KeyObject, randomBytes } from 'node:crypto';
import { invalid } from '@keyturn/service/problem';
import { CompactSign, type CryptoKey } from 'jose';
import type { Client } from '../clients/client.js';
import type { Extensions } from '../embedding.js';
import type { KeyCache } from '../keys/cache.js';
import { batched } from '../storage/batch.js';
import { digestOf, newId } from '../storage/ids.js';
import { insertRows } from '../storage/sql.js';
import type { Store } from '../storage/store.js';
import type { Watcher } from '../storage/watcher.js';
import { authoritiesOf } from '../users/user.js';
import { type Access, accessClaims, type TokenClaims, unreserved } from './claims.js';

export const MAX_TOKEN_LENGTH = 8192;
export const REFRESH_TYPE = 'rt+jwt';
const ID_TOKEN_TTL_MS = 3_600_000;

export interface AccessToken {
  token: string;
  jti: string;
  expiresInSeconds: number;
}

function sign(
  claims: object,
  typ: string,
  { alg, kid, key }: { alg: string; kid: string; key: CryptoKey | KeyObject },
): Promise<string> {
  return new CompactSign(Buffer.from(JSON.stringify(claims))).setProtectedHeader({ alg, typ, kid }).sign(key);
}

/** Makes every token that Keyturn issues. */
export class TokenSigner {
  readonly #storeOpaque: (row: object) => Promise<void>;

  constructor(
    private readonly store: Store,
    private readonly keys: KeyCache,
    private readonly watcher: Watcher,
    private readonly issuer: string,
    private readonly extraClaims: Extensions['claims'],
  ) {
    this.#storeOpaque = batched<object, void>((rows) => insertRows(store.db, 'opaqueTokens', rows).then(() => []));
  }

  #nowSeconds(): number {
    this.watcher.requireFresh();
    return Math.floor(this.store.now() / 1000);
  }

  async access(access: Access, jti = newId()): Promise<AccessToken> {
    const { client, scopes, session } = access;
    const iat = this.#nowSeconds();
    let claims = accessClaims(access, this.issuer, jti, iat);
    if (this.extraClaims) {
      const user = session && {
        id: session.user.id,
        username: session.user.username,
        email: session.user.email,
        authorities: authoritiesOf(session.user),
      };
      claims = {
        ...unreserved((await this.extraClaims({ clientId: client.id, scopes: [...scopes], user })) ?? {}),
        ...claims,
      };
    }
    const token = await (client.tokenProfile === 'opaque' ? this.#opaque(claims) : this.#signed(claims, client));
    if (token.length > MAX_TOKEN_LENGTH) {
      throw invalid(
        `The token would be longer than ${MAX_TOKEN_LENGTH} characters; it has too many authorities, scopes or claims`,
      );
    }
    return { token, jti, expiresInSeconds: claims.exp - iat };
  }

  #signed(claims: TokenClaims, { pinned, tokenProfile }: Client): Promise<string> {
    const { signers, legacy } = this.keys.ring;
    const key = pinned && legacy?.signer ? { ...legacy, key: legacy.signer } : signers.access;
    return sign(claims, tokenProfile === 'rfc9068' ? 'at+jwt' : 'JWT', key);
  }

  async #opaque(claims: TokenClaims): Promise<string> {
    const token = randomBytes(32).toString('hex');
    await this.#storeOpaque({
      digest: digestOf(token),
      claims: JSON.stringify(claims),
      expiresAtMs: claims.exp * 1000,
    });
    return token;
  }

  async refresh(
    session: { id: string; userId: string; clientId: string; generation: number; expiresAtMs: number },
    ati: string,
  ): Promise<string> {
    const { id, userId, clientId, generation, expiresAtMs } = session;
    const claims = {
      iss: this.issuer,
      sub: userId,
      iat: this.#nowSeconds(),
      exp: Math.floor(expiresAtMs / 1000),
      jti: `${id}.${generation}`,
      ati,
      client_id: clientId,
      sid: id,
      gen: generation,
    };
    return sign(claims, REFRESH_TYPE, this.keys.ring.signers.refresh);
  }

  /** OpenID Connect Core §2. It always has `at_hash`, which is how guards know that it is not an access token. */
  identity(client: Client, claims: object, accessToken: string): Promise<string> {
    const iat = this.#nowSeconds();
    const key = this.keys.ring.signers.access;
    const digest = createHash(key.alg === 'EdDSA' ? 'sha512' : 'sha256')
      .update(accessToken)
      .digest();
    const exp = iat + Math.floor(Math.min(client.accessTtlMs, ID_TOKEN_TTL_MS) / 1000);
    const at_hash = digest.subarray(0, digest.length / 2).toString('base64url');
    return sign({ ...claims, iss: this.issuer, aud: client.id, iat, exp, at_hash }, 'JWT', key);
  }
}
