import { decodeJwt } from 'jose';
import { LRUCache } from 'lru-cache';
import { tokenAuthenticator } from './authenticator.js';
import { type Authenticator, authorize } from './authorize.js';
import { asBearer } from './dpop/binding.js';
import { type GuardError, invalidToken, unavailable } from './errors.js';
import { ruleFrom } from './expression.js';
import { Issuer } from './issuer/issuer.js';
import type { IssuerStatus } from './issuer/status.js';
import { checkedOptions, type GuardOptions, type Shared } from './options.js';
import type { Principal } from './principal.js';
import type { GuardRequest } from './request.js';
import type { Rule } from './rules.js';
import { jwtVerifier, refusal } from './verify/jwt.js';
import { opaqueVerifier } from './verify/opaque.js';
import type { Verified } from './verify/verified.js';

const WATCH_EVERY_MS = 200;

export interface Guard extends Authenticator {
  /** The principal of a bearer token. Rejects with a `GuardError`, also for a bound token, which needs its request. */
  verify(token: string): Promise<Principal>;
  /**
   * Authenticates a request and applies a rule or an expression. Rejects with a `GuardError`. A caller who is let in
   * without a token has no principal. It cannot notice a route that never calls it.
   * @example const principal = await guard.check(request, "hasScope('read')");
   */
  check<Request extends GuardRequest>(request: Request, rule: Rule<Request> | string): Promise<Principal | undefined>;
  /**
   * For a connection that outlives its request: calls `onRefused` once, when this principal's token is revoked, expires
   * or can no longer be checked. Returns the function that stops watching. It does not apply any rule again.
   * @example socket.on('close', guard.watch(principal, () => socket.close(1008)));
   */
  watch(principal: Principal, onRefused: (error: GuardError) => void): () => void;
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
    const { maxTokenLength } = shared;
    if (token.length > maxTokenLength) throw invalidToken(`The token is longer than ${maxTokenLength} characters`);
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
  const { shared } = checked;
  const issuers = checked.issuers.map((issuer) => new Issuer(issuer, shared));
  const verify = verifierFor(issuers, shared);
  const cache = new LRUCache<string, Verified>({ max: shared.cacheSize });
  const origins = new WeakMap<Principal, Verified>();

  const isCurrent = ({ untilMs, cachedUntilMs, keyEpoch, loaded }: Verified): boolean =>
    shared.now() < untilMs &&
    keyEpoch === loaded.keys.epoch &&
    (cachedUntilMs === undefined || shared.monotonicMs() < cachedUntilMs);

  async function verifyAnew(token: string): Promise<Verified> {
    const entry = await verify(token);
    cache.set(token, entry);
    origins.set(entry.principal, entry);
    return entry;
  }

  function admit({ loaded, issuer, ids, principal }: Verified): Principal {
    if (loaded.revocations?.hasAny(ids)) throw invalidToken('The token is revoked');
    if (!issuer.isTrusted(loaded)) throw unavailable('The issuer has been unreachable for too long');
    return principal;
  }

  function principalOf(token: string): Principal | Promise<Principal> {
    const entry = cache.get(token);
    return entry && isCurrent(entry) ? admit(entry) : verifyAnew(token).then(admit);
  }

  function watch(principal: Principal, onRefused: (error: GuardError) => void): () => void {
    const origin = origins.get(principal);
    if (!origin) throw new TypeError('guard.watch needs a principal that this guard gave');
    let entry = origin;
    let isWatching = true;
    const timer = setTimeout(async () => {
      try {
        if (!isCurrent(entry)) entry = await verifyAnew(entry.token);
        admit(entry);
        if (isWatching) timer.refresh();
      } catch (error) {
        if (isWatching) onRefused(refusal(error));
      }
    }, WATCH_EVERY_MS).unref();
    return () => {
      isWatching = false;
      clearTimeout(timer);
    };
  }

  const guard: Guard = {
    ...tokenAuthenticator(principalOf, shared),
    verify: async (token) => asBearer(await principalOf(token)),
    check: async (request, rule) => authorize(guard, request, ruleFrom(rule), request),
    watch,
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
