import { hash, randomBytes, timingSafeEqual } from 'node:crypto';
import { isThrottled } from '@keyturn/service/problem';
import { LRUCache } from 'lru-cache';
import { touchClient } from '../clients/change-log.js';
import type { Client } from '../clients/client.js';
import { isImportedHash, type Passwords } from '../passwords/passwords.js';
import { MAX_PASSWORD_LENGTH } from '../passwords/policy.js';
import type { SignInLog } from '../storage/audit.js';
import { change } from '../storage/change.js';
import type { Store } from '../storage/store.js';
import type { AttemptLimits } from './limits.js';

/** Form encoding writes a character as three. */
const MAX_ENCODED_LENGTH = 3 * MAX_PASSWORD_LENGTH;

/** Imported clients may share one hash, and each needs its own upgrade. */
const keyOf = (id: string, secretHash: string): string => `${id} ${secretHash}`;

/** Checks client secrets. A right one costs a slow hash once for each server, and after that one salted digest. */
export class ClientSecrets {
  readonly #salt = randomBytes(16).toString('hex');
  /** By client and stored hash: the digest of the secret that matched it. */
  readonly #matched = new LRUCache<string, Buffer>({ max: 10_000 });
  readonly #checking = new Map<string, Promise<boolean>>();
  /** Clients and addresses whose last attempt here was right. They skip the throttle until one is wrong. */
  readonly #trusted = new LRUCache<string, true>({ max: 10_000 });

  constructor(
    private readonly services: { store: Store; passwords: Passwords; limits: AttemptLimits; log: SignInLog },
  ) {}

  /** `spellings` are the ways to read one presented secret. */
  async verify(
    id: string,
    client: Client | undefined,
    spellings: readonly string[],
    address: string,
  ): Promise<boolean> {
    const { limits, log } = this.services;
    if (spellings.some((secret) => secret.length > MAX_ENCODED_LENGTH)) return false;
    const pair = `${address} ${id}`;
    if (this.#trusted.has(pair) && spellings.some((secret) => this.#isRemembered(client, secret))) return true;
    this.#trusted.delete(pair);
    const entry = { actor: 'client', subject: client?.id, address };
    try {
      const isRight = await limits.throttle.attempt(limits.secret(id, address), async () => {
        for (const secret of spellings) if (this.#isRemembered(client, secret)) return ['success', true];
        for (const secret of spellings) if (await this.#matches(client, secret)) return ['success', true];
        return ['failure', false];
      });
      if (isRight) this.#trusted.set(pair, true);
      else log.recordFailure({ event: 'sign-in.client-failed', ...entry });
      return isRight;
    } catch (error) {
      if (isThrottled(error)) log.recordFailure({ event: 'sign-in.throttled', ...entry });
      throw error;
    }
  }

  #digest(secret: string): Buffer {
    return hash('sha256', this.#salt + secret, 'buffer');
  }

  #isRemembered(client: Client | undefined, secret: string): boolean {
    const digest = client?.secretHash ? this.#matched.get(keyOf(client.id, client.secretHash)) : undefined;
    return digest !== undefined && timingSafeEqual(digest, this.#digest(secret));
  }

  async #matches(client: Client | undefined, secret: string): Promise<boolean> {
    if (!client?.secretHash) return false;
    const key = `${keyOf(client.id, client.secretHash)} ${this.#digest(secret).toString('hex')}`;
    const checking =
      this.#checking.get(key) ??
      this.#check(client.id, client.secretHash, secret).finally(() => this.#checking.delete(key));
    this.#checking.set(key, checking);
    return checking;
  }

  async #check(id: string, secretHash: string, secret: string): Promise<boolean> {
    const { store, passwords } = this.services;
    if (!(await passwords.verify(secretHash, secret))) return false;
    if (isImportedHash(secretHash)) {
      const upgraded = await passwords.hash(secret);
      this.#matched.set(keyOf(id, upgraded), this.#digest(secret));
      await change({ ...store, actor: 'server' }, async (work) => {
        if (await work.db('clients').where({ id, secretHash }).update({ secretHash: upgraded }))
          await touchClient(work, id);
      });
    }
    // Last, so that an upgrade that failed is tried again.
    this.#matched.set(keyOf(id, secretHash), this.#digest(secret));
    return true;
  }
}
