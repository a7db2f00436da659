/** What requests have shown of the old server's traffic. */
export interface Traffic {
  /** The clients that were given a token. */
  grantedTo: Set<string>;
  /** By client: the latest expiry of an old server's access token. */
  oldTokensUntilMs: Map<string, number>;
}

/** One answer of `/oauth/token_key`. The address is null where there were too many callers to keep apart. */
export interface KeyFetch {
  clientId: string | null;
  address: string | null;
  kid: string;
}

/** The route is open to anyone, so only this many callers are kept, in memory and in the database. */
export const MAX_KEY_CALLERS = 100;

const noTraffic = (): Traffic => ({ grantedTo: new Set(), oldTokensUntilMs: new Map() });

/** Holds what requests notice until a background task stores it, so that no request waits for a write. */
export class Sightings {
  #traffic = noTraffic();
  #keyFetches = new Map<string, KeyFetch>();

  grant(clientId: string): void {
    this.#traffic.grantedTo.add(clientId);
  }

  oldAccessToken(clientId: string, expiresAtMs: number): void {
    const { oldTokensUntilMs } = this.#traffic;
    oldTokensUntilMs.set(clientId, Math.max(oldTokensUntilMs.get(clientId) ?? 0, expiresAtMs));
  }

  keyFetch(given: KeyFetch): void {
    const isFull = this.#keyFetches.size >= MAX_KEY_CALLERS;
    const fetch = isFull ? { clientId: null, address: null, kid: given.kid } : given;
    this.#keyFetches.set(JSON.stringify(fetch), fetch);
  }

  /** If `store` fails they are kept for the next time, since an API does not call twice. */
  async drainKeyFetches<Result>(store: (fetches: KeyFetch[]) => Promise<Result>): Promise<Result> {
    const taken = [...this.#keyFetches];
    const result = await store(taken.map(([, fetch]) => fetch));
    for (const [id] of taken) this.#keyFetches.delete(id);
    return result;
  }

  /** If `store` fails, the expiry is kept for the next time: to forget it would make `doctor` say "safe" too soon. */
  async drainTraffic(store: (traffic: Traffic) => Promise<void>): Promise<void> {
    const traffic = this.#traffic;
    this.#traffic = noTraffic();
    try {
      await store(traffic);
    } catch (error) {
      for (const [clientId, untilMs] of traffic.oldTokensUntilMs) this.oldAccessToken(clientId, untilMs);
      throw error;
    }
  }
}
