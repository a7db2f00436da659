import { unavailable } from '../errors.js';
import type { IssuerOptions, Shared } from '../options.js';
import { Connection } from './connection.js';
import { discover, type Endpoints } from './discovery.js';
import { KeySet } from './key-set.js';
import { Revocations } from './revocations.js';
import type { IssuerStatus } from './status.js';

const FEED_WAIT_MS = 10_000;

export interface Loaded {
  endpoints: Endpoints;
  keys: KeySet;
  revocations: Revocations | undefined;
}

/** What the guard knows of one issuer, and the background work that keeps it current. */
export class Issuer {
  readonly connection: Connection;
  /** Set once the keys and every current revocation are in memory. */
  loaded: Loaded | undefined;
  #loading: Promise<Loaded> | undefined;
  #failure: { atMs: number; error: unknown } | undefined;

  constructor(
    readonly options: IssuerOptions,
    private readonly shared: Shared,
  ) {
    this.connection = new Connection(options, shared);
    void this.connection.repeat(async () => {
      const { keys } = this.loaded ?? (await this.#loadOnce());
      if (shared.monotonicMs() >= keys.freshUntilMs) await keys.load();
      return Math.min(keys.freshUntilMs - shared.monotonicMs(), 60_000);
    });
  }

  #loadOnce(): Promise<Loaded> {
    this.#loading ??= this.#load().catch((error: unknown) => {
      this.#loading = undefined;
      this.#failure = { atMs: performance.now(), error };
      throw error;
    });
    return this.#loading;
  }

  async #load(): Promise<Loaded> {
    const { connection, shared } = this;
    const endpoints = await discover(this.options, connection);
    const keys = new KeySet(endpoints.jwks, connection, shared.monotonicMs);
    const revocations = endpoints.feed ? new Revocations(endpoints.feed, connection, shared) : undefined;
    await Promise.all([keys.load(), revocations?.catchUp(0)]);
    if (revocations) void connection.repeat(() => this.#follow(revocations, keys));
    this.loaded = { endpoints, keys, revocations };
    return this.loaded;
  }

  async #follow(revocations: Revocations, keys: KeySet): Promise<number> {
    await revocations.catchUp(Math.floor(Math.min(FEED_WAIT_MS, (this.shared.maxStaleSeconds * 1000) / 3)));
    if (revocations.keysEtag !== undefined && revocations.keysEtag !== keys.etag) await keys.load();
    // A short pause lets a burst of revocations arrive in one answer.
    return revocations.isIssuerBusy ? 400 : 20;
  }

  async ready(): Promise<Loaded> {
    if (this.loaded) return this.loaded;
    try {
      // Callers may hasten the next try, as the issuer may have just come up, but may not multiply the tries.
      if (!this.#loading && this.#failure && performance.now() - this.#failure.atMs < 20) throw this.#failure.error;
      return await this.#loadOnce();
    } catch (cause) {
      throw unavailable('The token cannot be checked, because its issuer is unreachable', cause);
    }
  }

  isTrusted({ keys, revocations }: Loaded): boolean {
    const { monotonicMs, maxStaleSeconds } = this.shared;
    return monotonicMs() - (revocations?.heardAtMs ?? keys.freshUntilMs) <= maxStaleSeconds * 1000;
  }

  status(): IssuerStatus {
    const { loaded } = this;
    const nowMs = this.shared.monotonicMs();
    return {
      issuer: this.options.issuer,
      ready: loaded !== undefined && this.isTrusted(loaded),
      staleSeconds: loaded && (nowMs - (loaded.revocations?.heardAtMs ?? loaded.keys.fetchedAtMs)) / 1000,
      followsRevocations: loaded?.revocations !== undefined,
      revocations: loaded?.revocations?.size ?? 0,
    };
  }
}
