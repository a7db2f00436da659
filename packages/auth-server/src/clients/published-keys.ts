import { setTimeout as sleep } from 'node:timers/promises';
import { readAtMost } from '@keyturn/service/answer';
import { LRUCache } from 'lru-cache';
import { z } from 'zod';
import { type ClientKey, MAX_KEY_SET_BYTES, usableKeys } from './key-set.js';

const TIMEOUT_MS = 3000;
/** A key that a client has withdrawn works for this long at most. */
const FRESH_MS = 60_000;
/** Anyone can send an assertion with an unknown key id, so a URL is called no more often than this. */
const PAUSE_MS = 1000;

export type FetchedKeys = { outcome: 'fetched'; keys: ClientKey[] } | { outcome: 'failed'; reason: string };

const failed = (reason: string): FetchedKeys => ({ outcome: 'failed', reason });

function reasonOf(error: unknown): string {
  if (error instanceof SyntaxError || error instanceof z.ZodError) return 'is not a JWK set';
  return (error as Error).name === 'TimeoutError' ? `did not come within ${TIMEOUT_MS / 1000} s` : 'cannot be reached';
}

async function fetchKeys(url: string): Promise<FetchedKeys> {
  try {
    const headers = { accept: 'application/jwk-set+json, application/json' };
    const response = await fetch(url, { headers, redirect: 'manual', signal: AbortSignal.timeout(TIMEOUT_MS) });
    const bytes = await readAtMost(response, MAX_KEY_SET_BYTES);
    if (response.status !== 200) return failed(`was answered with the status ${response.status}`);
    if (!bytes) return failed(`is larger than ${MAX_KEY_SET_BYTES} bytes`);
    const { keys } = z.object({ keys: z.array(z.unknown()) }).parse(JSON.parse(new TextDecoder().decode(bytes)));
    return { outcome: 'fetched', keys: usableKeys(keys) };
  } catch (error) {
    return failed(reasonOf(error));
  }
}

/**
 * The key sets that clients publish. The provider's own fetch does not serve: it refuses private addresses, where most
 * services are, keeps a withdrawn key for as long as that verifies, and does not look for a new one for a minute.
 */
export class PublishedClientKeys {
  readonly #fresh = new LRUCache<string, ClientKey[]>({ max: 10_000, ttl: FRESH_MS });
  readonly #pauses = new LRUCache<string, true>({ max: 10_000, ttl: PAUSE_MS });
  readonly #fetching = new Map<string, Promise<FetchedKeys>>();

  /** An unknown `kid` has the set fetched again, so a client can sign with a new key as soon as it has published it. */
  async find(url: string, kid: unknown): Promise<FetchedKeys> {
    const keys = this.#fresh.get(url);
    if (keys?.some((key) => kid === undefined || key.kid === kid)) return { outcome: 'fetched', keys };
    const fetching = this.#fetching.get(url) ?? this.#fetch(url).finally(() => this.#fetching.delete(url));
    this.#fetching.set(url, fetching);
    return fetching;
  }

  async #fetch(url: string): Promise<FetchedKeys> {
    if (this.#pauses.has(url)) await sleep(this.#pauses.getRemainingTTL(url));
    const fetched = await fetchKeys(url);
    this.#pauses.set(url, true);
    if (fetched.outcome === 'fetched') this.#fresh.set(url, fetched.keys);
    return fetched;
  }
}
