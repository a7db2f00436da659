// Everything that oidc-provider does not cover by semantic versioning. Its version is pinned for this file's sake, and
// test/provider-internals.test.js has a test for each use.
import { KeyObject, subtle } from 'node:crypto';
import {
  type AuthorizationCode,
  ExternalSigningKey,
  type Interaction,
  type Provider,
  type TokenEndpointGrantContext,
} from 'oidc-provider';
import { findGrantSource, validateGrant } from 'oidc-provider/lib/helpers/grants.js';
// @ts-expect-error It has no type declarations.
import checkPkce from 'oidc-provider/lib/helpers/pkce.js';
import type { KeyRing, LoadedKey } from '../../keys/key-ring.js';

export const EXTERNAL_KEYS = { enabled: true, ack: 'experimental-01' } as const;

/** A key of the ring, as the provider holds it. Only the active one has its private half. */
class RingKey extends ExternalSigningKey {
  constructor(
    private readonly publicHalf: LoadedKey,
    private readonly privateHalf: LoadedKey | undefined,
  ) {
    super();
  }

  override get kid(): string {
    return this.publicHalf.kid;
  }

  override get alg(): string {
    return this.publicHalf.alg;
  }

  override keyObject(): KeyObject {
    return KeyObject.from(this.publicHalf.key);
  }

  override async sign(data: Uint8Array): Promise<Uint8Array> {
    if (!this.privateHalf) throw new Error(`The key ${this.kid} is not the active one`);
    const { key } = this.privateHalf;
    // Each algorithm reads the parameters that it has.
    return new Uint8Array(await subtle.sign({ name: key.algorithm.name, hash: 'SHA-256', saltLength: 32 }, key, data));
  }
}

/** The active key comes first, because the provider signs with the first that fits. */
export function providerKeys({ signers: { access: active }, verifiers }: KeyRing): ExternalSigningKey[] {
  return [...verifiers.values()]
    .filter(({ use }) => use === 'access')
    .sort((a, b) => Number(b.kid === active.kid) - Number(a.kid === active.kid))
    .map((key) => new RingKey(key, key.kid === active.kid ? active : undefined));
}

/** The code, if it is this client's, its consent still stands, and the PKCE verifier fits. */
export async function findCode(
  ctx: TokenEndpointGrantContext,
  value: string,
  verifier: string | undefined,
): Promise<AuthorizationCode> {
  const { provider } = ctx.oidc;
  const code = await findGrantSource<AuthorizationCode>(
    provider,
    ctx,
    provider.AuthorizationCode,
    value,
    'authorization code',
  );
  await validateGrant(provider, ctx, code.grantId ?? '');
  checkPkce(verifier, code.codeChallenge, code.codeChallengeMethod);
  return code;
}

/** An interaction as the authorization endpoint makes one. */
export function newInteraction(
  provider: Provider,
  id: string,
  payload: Pick<Interaction, 'params' | 'prompt' | 'returnTo'>,
): Interaction {
  const Model = provider.Interaction as unknown as new (id: string, payload: object) => Interaction;
  return new Model(id, payload);
}

/**
 * The provider demands that all of a client's URIs suit one kind of app, web or native, and else refuses the client
 * at every endpoint. Keyturn has judged each URI by itself when it was saved. The class is this provider's alone.
 */
export function trustStoredUris(provider: Provider): void {
  const { Schema } = provider.Client as unknown as { Schema: { prototype: { redirectUris(): void } } };
  Schema.prototype.redirectUris = () => {};
}
