/** What requests have shown of the old server's traffic. */
export interface Traffic {
  /** The clients that were given a token. */
  grantedTo: Set<string>;
  /** The latest expiry of an old server's access token. */
  oldTokensUntilMs: number;
}

const noTraffic = (): Traffic => ({ grantedTo: new Set(), oldTokensUntilMs: 0 });

/** Holds what requests notice until a background task stores it, so that no request waits for a write. */
export class Sightings {
  #traffic = noTraffic();

  grant(clientId: string): void {
    this.#traffic.grantedTo.add(clientId);
  }

  oldAccessToken(expiresAtMs: number): void {
    this.#traffic.oldTokensUntilMs = Math.max(this.#traffic.oldTokensUntilMs, expiresAtMs);
  }

  /** If `store` fails, the expiry is kept for the next time: to forget it would make `doctor` say "safe" too soon. */
  async drainTraffic(store: (traffic: Traffic) => Promise<void>): Promise<void> {
    const traffic = this.#traffic;
    this.#traffic = noTraffic();
    try {
      await store(traffic);
    } catch (error) {
      this.oldAccessToken(traffic.oldTokensUntilMs);
      throw error;
    }
  }
}
