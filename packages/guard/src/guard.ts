import { decodeJwt } from 'jose';
import { type Authenticator, authorize } from './authorize.js';
import { type GuardRequest, tokenIn } from './credentials.js';
import { invalidToken, unavailable } from './errors.js';
import { Issuer, type IssuerStatus } from './issuer/issuer.js';
import { checkedOptions, type GuardOptions, type Shared } from './options.js';
import type { Principal } from './principal.js';
import type { Rule } from './rules.js';
import { keepTickShape } from './tick-shape.js';
import { jwtVerifier, refusal } from './verify/jwt.js';
import { opaqueVerifier } from './verify/opaque.js';
import { TokenCache } from './verify/token-cache.js';
import type { Verified } from './verify/verified.js';

const MAX_TOKEN_LENGTH = 8192;

export interface Guard extends Authenticator {
  /** The principal of a token. Rejects with a `GuardError`. */
  verify(token: string): Promise<Principal>;
  /**
   * Authenticates a request and applies a rule. Rejects with a `GuardError`; a public rule gives no principal.
   * @example const principal = await guard.check(request, scope('read'));
   */
  check<Request extends GuardRequest>(request: Request, rule: Rule<Request>): Promise<Principal | undefined>;
  /** Resolves when every issuer's keys and revocations are loaded. Requests wait for this by themselves. */
  ready(): Promise<void>;
  status(): IssuerStatus[];
  /** Ends the background requests, which otherwise keep the process alive. */
  close(): void;
}

function verifierFor(issuers: Issuer[], shared: Shared): (token: string) => Promise<Verified> {
  const byIssuer = new Map<unknown, (token: string) => Promise<Verified>>();
  let opaque: ((token: string) => Promise<Verified>) | undefined;
  for (const issuer of issuers) {
    const verify = jwtVerifier(issuer, shared);
    byIssuer.set(issuer.options.issuer, verify);
    if (issuer.options.legacyKey) byIssuer.set(undefined, verify);
    if (issuer.options.introspection) opaque = opaqueVerifier(issuer, issuer.options.introspection, shared);
  }
  const only = issuers.length === 1 ? byIssuer.get(issuers[0]?.options.issuer) : undefined;
  return (token) => {
    if (token.length > MAX_TOKEN_LENGTH) throw invalidToken(`The token is longer than ${MAX_TOKEN_LENGTH} characters`);
    if (opaque && !token.includes('.')) return opaque(token);
    try {
      const verify = only ?? byIssuer.get(decodeJwt(token).iss);
      if (!verify) throw invalidToken('The token is from another issuer');
      return verify(token);
    } catch (error) {
      throw refusal(error);
    }
  };
}

/**
 * Starts loading the issuers' keys in the background and returns at once.
 * @example const guard = createGuard({ issuer: 'https://auth.example.org', audience: 'orders' });
 */
export function createGuard(options: GuardOptions): Guard {
  const checked = checkedOptions(options);
  keepTickShape();
  const { shared } = checked;
  const issuers = checked.issuers.map((issuer) => new Issuer(issuer, shared));
  const verify = verifierFor(issuers, shared);
  const cache = new TokenCache(shared.cacheSize);

  function admit(entry: Verified, nowMs: number): Principal {
    const { revocations } = entry.loaded;
    if (revocations && entry.passedVersion !== revocations.version) {
      if (revocations.hasAny(entry.ids)) throw invalidToken('The token is revoked');
      entry.passedVersion = revocations.version;
    }
    if (!entry.issuer.isTrusted(entry.loaded, nowMs)) throw unavailable('The issuer has been unreachable for too long');
    return entry.principal;
  }

  function principalOf(token: string): Principal | Promise<Principal> {
    const entry = cache.find(token);
    const nowMs = shared.now();
    if (entry && nowMs < entry.untilMs && entry.keyEpoch === entry.loaded.keys.epoch) return admit(entry, nowMs);
    return verify(token).then((fresh) => {
      cache.offer(fresh);
      return admit(fresh, shared.now());
    });
  }

  const guard: Guard = {
    realm: shared.realm,
    authenticate: (request) => principalOf(tokenIn(request, shared.headers, shared.queryParameter)),
    verify: async (token) => principalOf(token),
    check: async (request, rule) => authorize(guard, request, rule, request),
    async ready() {
      await Promise.all(issuers.map((issuer) => issuer.ready()));
    },
    status: () => issuers.map((issuer) => issuer.status()),
    close() {
      for (const issuer of issuers) issuer.connection.close();
    },
  };
  return guard;
}
