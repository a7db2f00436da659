import { ALGORITHMS } from './algorithms.js';
import type { ReplayStore } from './dpop/replay-memory.js';
import { PRESETS } from './presets.js';
import type { ClaimMapping } from './principal.js';

export interface IssuerOptions extends ClaimMapping {
  /** Exactly as in the tokens' `iss`. Keys and the revocation feed are found by discovery. */
  issuer: string;
  /** This API's name. A token must have it, or one of them, in `aud`. For Cognito, the app clients' ids. */
  audience: string | readonly string[];
  /** Skips discovery, and with it the revocation feed. */
  jwksUri?: string;
  /** Where to reach the issuer, when its public URL does not lead to it from here. */
  internalUrl?: string;
  /** Default: every RSA, ECDSA and EdDSA one. HMAC and `none` are refused. */
  algorithms?: readonly string[];
  /** `false` does not follow the issuer's revocation feed. */
  revocations?: boolean;
  /** This API's own client. With it, opaque tokens are checked by introspection and cached for 30 s. */
  introspection?: { clientId: string; clientSecret: string; cacheSeconds?: number };
  /** A Spring server's fixed key. Whoever holds the secret or private key can make tokens that pass. */
  legacyKey?: { secret: string } | { pem: string };
}

/** How a request presents its token. */
export interface RequestOptions {
  /** Headers to read the token from, in order. Default: `['Authorization']`. */
  headers?: readonly string[];
  /** Also reads the `access_token` query parameter, which tends to end up in logs. */
  queryParameter?: boolean;
  realm?: string;
  /**
   * Where callers reach this API, with any path that a proxy takes off. A DPoP proof must name one of these. Without it
   * the request's own host counts, which its sender chooses.
   */
  publicUrl?: string | readonly string[];
  /** How far a DPoP proof's `iat` may be from now, either way. Default 60, at most 300. */
  proofMaxAgeSeconds?: number;
  /** Makes a proof work once among several servers. Without it, a proof works once in each process. */
  replayStore?: ReplayStore;
  /** The room for used proofs, where there is no `replayStore`. Default 1,000,000. */
  maxRememberedProofs?: number;
  /** The time in milliseconds. Without it, durations are taken from the monotonic clock. */
  now?: () => number;
}

export interface SharedOptions extends RequestOptions {
  /** Default 5, at most 20: revocations are kept only a little past their tokens' expiry. */
  clockToleranceSeconds?: number;
  /** How long to go on without hearing from an issuer before answering 503. Default: one day. */
  maxStaleSeconds?: number;
  /** Verified tokens to remember. Default 10,000. */
  cacheSize?: number;
  /** A longer token is refused unread. Default 8,192 characters. */
  maxTokenLength?: number;
  /** Told when an issuer becomes unreachable. */
  onError?: (error: Error) => void;
  fetch?: typeof fetch;
}

export type GuardOptions = SharedOptions & (IssuerOptions | { issuers: readonly IssuerOptions[] });

export interface Shared extends Required<Omit<SharedOptions, 'publicUrl' | 'replayStore'>> {
  publicUrls: readonly string[];
  replayStore: ReplayStore | undefined;
  monotonicMs(): number;
}

function need(holds: boolean, message: string): void {
  if (!holds) throw new TypeError(`createGuard: ${message}`);
}

export function checkedOptions(options: GuardOptions): { shared: Shared; issuers: readonly IssuerOptions[] } {
  const issuers = 'issuers' in options ? options.issuers : [options];
  need(issuers.length > 0, 'issuers is empty');
  need(new Set(issuers.map(({ issuer }) => issuer)).size === issuers.length, 'an issuer is listed twice');
  for (const { issuer, audience, algorithms = [], preset } of issuers) {
    need(
      preset === undefined || Object.hasOwn(PRESETS, preset),
      `preset must be one of ${Object.keys(PRESETS).join(', ')}`,
    );
    need(URL.canParse(issuer), 'issuer must be a URL');
    const audiences = [audience].flat();
    need(audiences.length > 0 && audiences.every((name) => typeof name === 'string' && name), 'audience is required');
    need(
      algorithms.every((name) => ALGORITHMS.includes(name)),
      `algorithms must be among ${ALGORITHMS.join(', ')}`,
    );
  }
  // An opaque token does not say whose it is, and must not be shown to the wrong issuer.
  need(issuers.filter((issuer) => issuer.introspection).length < 2, 'only one issuer can have introspection');
  need(issuers.filter((issuer) => issuer.legacyKey).length < 2, 'only one issuer can have a legacyKey');
  return { shared: checkedSharedOptions(options, [issuers[0]?.audience].flat()[0]), issuers };
}

const isBaseUrl = (url: unknown): boolean =>
  typeof url === 'string' && /^https?:\/\/[^?#]+$/i.test(url) && URL.canParse(url);

export function checkedSharedOptions(options: SharedOptions, defaultRealm = 'api'): Shared {
  const shared: Shared = {
    headers: (options.headers ?? ['authorization']).map((name) => name.toLowerCase()),
    queryParameter: options.queryParameter ?? false,
    realm: options.realm ?? defaultRealm,
    publicUrls: [options.publicUrl ?? []].flat(),
    proofMaxAgeSeconds: options.proofMaxAgeSeconds ?? 60,
    replayStore: options.replayStore,
    maxRememberedProofs: options.maxRememberedProofs ?? 1_000_000,
    clockToleranceSeconds: options.clockToleranceSeconds ?? 5,
    maxStaleSeconds: options.maxStaleSeconds ?? 86_400,
    cacheSize: options.cacheSize ?? 10_000,
    maxTokenLength: options.maxTokenLength ?? 8192,
    onError: options.onError ?? (() => {}),
    fetch: options.fetch ?? fetch,
    now: options.now ?? (() => Date.now()),
    monotonicMs: options.now ?? (() => performance.now()),
  };
  need(
    shared.clockToleranceSeconds >= 0 && shared.clockToleranceSeconds <= 20,
    'clockToleranceSeconds must be 0 to 20',
  );
  need(shared.maxStaleSeconds >= 1, 'maxStaleSeconds must be 1 or more');
  need(
    options.publicUrl === undefined || (shared.publicUrls.length > 0 && shared.publicUrls.every(isBaseUrl)),
    'publicUrl must be one or more http or https URLs, with no query',
  );
  need(shared.proofMaxAgeSeconds >= 1 && shared.proofMaxAgeSeconds <= 300, 'proofMaxAgeSeconds must be 1 to 300');
  need(
    shared.replayStore === undefined || typeof shared.replayStore?.spend === 'function',
    'replayStore needs a function spend(id, keepMs)',
  );
  // A Set holds about 16 million.
  need(shared.maxRememberedProofs <= 8_000_000, 'maxRememberedProofs can be 8,000,000 at most; use a replayStore');
  for (const name of ['cacheSize', 'maxTokenLength', 'maxRememberedProofs'] as const)
    need(Number.isInteger(shared[name]) && shared[name] >= 1, `${name} must be a whole number, 1 or more`);
  return shared;
}
