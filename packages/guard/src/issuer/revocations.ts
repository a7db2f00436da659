import type { Shared } from '../options.js';
import type { Connection } from './connection.js';

const SWEEP_EVERY_MS = 60_000;
/** How much longer an entry is kept when the issuer does not say what time it is. */
const UNCONFIRMED_MS = 86_400_000;

function isEntry(value: unknown): value is [id: string, expiresAtSeconds: number] {
  return Array.isArray(value) && typeof value[0] === 'string' && typeof value[1] === 'number';
}

/** The ids that an issuer has revoked, kept up to date from its feed. */
export class Revocations {
  heardAtMs = 0;
  /** The `ETag` of the issuer's key set as of the last answer. */
  keysEtag: string | undefined;
  /** The issuer had no room to hold the last request. */
  isIssuerBusy = false;
  readonly #expiries = new Map<string, number>();
  #cursor = '';
  #sweptAtMs = 0;

  constructor(
    private readonly url: string,
    private readonly connection: Connection,
    private readonly clocks: Pick<Shared, 'now' | 'monotonicMs'>,
  ) {}

  get size(): number {
    return this.#expiries.size;
  }

  hasAny(ids: readonly string[]): boolean {
    return ids.some((id) => this.#expiries.has(id));
  }

  /** Reads to the end of the feed. With nothing new, the issuer holds the request for up to `waitMs`. */
  async catchUp(waitMs: number): Promise<void> {
    let issuerSeconds: unknown;
    for (let more = true, wait = waitMs; more; wait = 0) {
      const query = new URLSearchParams({ cursor: this.#cursor, wait: String(wait / 1000), keys: this.keysEtag ?? '' });
      const { status, body } = await this.connection.request(`${this.url}?${query}`, {}, wait);
      const { cursor, entries, keys } = body;
      if (typeof cursor !== 'string' || !Array.isArray(entries) || !entries.every(isEntry)) {
        throw new Error(`${this.url} answered ${status} with no revocations`);
      }
      for (const [id, expiresAt] of entries) this.#expiries.set(id, Math.max(expiresAt, this.#expiries.get(id) ?? 0));
      this.#cursor = cursor;
      this.keysEtag = typeof keys === 'string' ? keys : undefined;
      issuerSeconds = body.time;
      more = body.more === true;
      this.isIssuerBusy = body.busy === true;
    }
    this.heardAtMs = this.clocks.monotonicMs();
    if (Math.abs(this.heardAtMs - this.#sweptAtMs) > SWEEP_EVERY_MS) this.#sweep(issuerSeconds);
  }

  /** An entry is sent only once, so both clocks must say that it is no longer needed. */
  #sweep(issuerSeconds: unknown): void {
    this.#sweptAtMs = this.heardAtMs;
    const ownMs = this.clocks.now();
    const nowMs = typeof issuerSeconds === 'number' ? Math.min(ownMs, issuerSeconds * 1000) : ownMs - UNCONFIRMED_MS;
    for (const [id, expiresAt] of this.#expiries) if (expiresAt * 1000 < nowMs) this.#expiries.delete(id);
  }
}
