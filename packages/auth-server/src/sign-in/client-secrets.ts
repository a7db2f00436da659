import { hash, randomBytes, timingSafeEqual } from 'node:crypto';
import { isThrottled } from '@keyturn/service/problem';
import { LRUCache } from 'lru-cache';
import { touchClient } from '../clients/change-log.js';
import type { Client } from '../clients/client.js';
import { findClient } from '../clients/clients.js';
import { formerSecretsOf, noteUse } from '../clients/former-secrets.js';
import { isImportedHash, type Passwords } from '../passwords/passwords.js';
import { MAX_PASSWORD_LENGTH } from '../passwords/policy.js';
import type { SignInLog } from '../storage/audit.js';
import { change } from '../storage/change.js';
import type { Store } from '../storage/store.js';
import type { AttemptLimits } from './limits.js';
import type { AttemptOutcome } from './throttle.js';

/** Form encoding writes a character as three. */
const MAX_ENCODED_LENGTH = 3 * MAX_PASSWORD_LENGTH;
/** A secret can be spelt in endless ways, and each new one costs slow hashes. Past these, they count as guesses. */
const MAX_RETIRED_SPELLINGS = 8;

/** Imported clients may share one hash, and each needs its own upgrade. */
const keyOf = (id: string, secretHash: string): string => `${id} ${secretHash}`;

/** A client's secret, or with an id one of its old ones. */
interface ValidSecret {
  hash: string;
  id?: string;
}

/** `retired`: the client had this secret, or has it and is disabled. */
type Verdict = ValidSecret | 'retired' | 'wrong';

/** A retired secret is no guess. Counted as one, it would shut out the callers at its address who have the new one. */
const outcomeOf = (verdict: Verdict): AttemptOutcome =>
  verdict === 'wrong' ? 'failure' : verdict === 'retired' ? 'neither' : 'success';

/** Checks client secrets. A right one costs a slow hash once for each server, and after that one salted digest. */
export class ClientSecrets {
  readonly #salt = randomBytes(16).toString('hex');
  /** By client and stored hash: the digest of the secret that matched it. */
  readonly #matched = new LRUCache<string, Buffer>({ max: 10_000 });
  /** By client and valid hashes: the digests of what was presented, matched none of them, and was a retired secret. */
  readonly #retired = new LRUCache<string, Set<string>>({ max: 10_000 });
  readonly #checking = new Map<string, Promise<boolean>>();
  /** Clients and addresses whose last attempt here was right. They skip the throttle until one is wrong. */
  readonly #trusted = new LRUCache<string, true>({ max: 10_000 });
  /** Callers on a retired secret who are in the audit log. No throttle stops them, and they would crowd other failures out. */
  readonly #reported = new LRUCache<string, true>({ max: 10_000, ttl: 300_000 });
  /** By old secret: its last use, which is yet to be written. */
  readonly #uses = new Map<string, { atMs: number; address: string }>();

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
    const known = this.#trusted.has(pair) && this.#remembered(id, this.#validOf(client), spellings);
    if (known) return this.#accept(known, address);
    this.#trusted.delete(pair);
    const entry = { actor: 'client', subject: client?.id, address };
    try {
      const verdict = await limits.throttle.attempt(limits.secret(id, address), async () => {
        const found =
          this.#remembered(id, this.#validOf(client), spellings) ?? (await this.#judge(id, client, spellings));
        return [outcomeOf(found), found];
      });
      if (typeof verdict === 'object') {
        this.#trusted.set(pair, true);
        return this.#accept(verdict, address);
      }
      const failure = { event: 'sign-in.client-failed', ...entry };
      if (verdict === 'wrong') log.recordFailure(failure);
      else if (!this.#reported.has(pair)) {
        this.#reported.set(pair, true);
        log.recordFailure({ ...failure, subject: id, detail: { reason: 'retired-secret' } });
      }
      return false;
    } catch (error) {
      if (isThrottled(error)) log.recordFailure({ event: 'sign-in.throttled', ...entry });
      throw error;
    }
  }

  /** Writes when the old secrets were last used. */
  async flush(): Promise<void> {
    for (const [id, use] of [...this.#uses]) {
      await noteUse(this.services.store.db, id, use.atMs, use.address);
      if (this.#uses.get(id) === use) this.#uses.delete(id);
    }
  }

  #accept({ id }: ValidSecret, address: string): true {
    if (id !== undefined) this.#uses.set(id, { atMs: this.services.store.now(), address });
    return true;
  }

  #validOf(client: Client | undefined): ValidSecret[] {
    if (!client?.secretHash) return [];
    const old = client.oldSecrets.filter(({ validUntilMs }) => validUntilMs > this.services.store.clock.unsteppedMs());
    return [{ hash: client.secretHash }, ...old];
  }

  #digest(secret: string): Buffer {
    return hash('sha256', this.#salt + secret, 'buffer');
  }

  #remembered(id: string, valid: readonly ValidSecret[], spellings: readonly string[]): ValidSecret | undefined {
    return valid.find(({ hash: secretHash }) => {
      const digest = this.#matched.get(keyOf(id, secretHash));
      return digest && spellings.some((secret) => timingSafeEqual(digest, this.#digest(secret)));
    });
  }

  /** By what is stored now, since a caller can have a new secret before this server's cache does. */
  async #judge(id: string, cached: Client | undefined, spellings: readonly string[]): Promise<Verdict> {
    const { db } = this.services.store;
    const stored = await findClient(db, id);
    const isSameClient = cached && stored?.enabled && stored.registrationId === cached.registrationId;
    const valid = this.#validOf(isSameClient ? stored : undefined);
    const hashes = valid.map((secret) => secret.hash);
    const [key, presented] = [keyOf(id, hashes.join()), this.#digest(JSON.stringify(spellings)).toString('hex')];
    if (this.#retired.get(key)?.has(presented)) return 'retired';
    const known = this.#remembered(id, valid, spellings);
    if (known) return known;
    for (const secret of valid) if (await this.#matches(id, secret.hash, spellings, !secret.id)) return secret;
    for (const former of [stored?.secretHash, ...(await formerSecretsOf(db, id)).map((secret) => secret.hash)]) {
      if (!former || hashes.includes(former) || !(await this.#matches(id, former, spellings, false))) continue;
      const seen = this.#retired.get(key) ?? new Set();
      if (seen.size < MAX_RETIRED_SPELLINGS) this.#retired.set(key, seen.add(presented));
      return seen.has(presented) ? 'retired' : 'wrong';
    }
    return 'wrong';
  }

  async #matches(id: string, secretHash: string, spellings: readonly string[], isCurrent: boolean): Promise<boolean> {
    for (const secret of spellings) {
      const key = `${keyOf(id, secretHash)} ${this.#digest(secret).toString('hex')}`;
      const checking =
        this.#checking.get(key) ??
        this.#check(id, secretHash, secret, isCurrent).finally(() => this.#checking.delete(key));
      this.#checking.set(key, checking);
      if (await checking) return true;
    }
    return false;
  }

  async #check(id: string, secretHash: string, secret: string, isCurrent: boolean): Promise<boolean> {
    const { store, passwords } = this.services;
    if (!(await passwords.verify(secretHash, secret))) return false;
    if (isCurrent && isImportedHash(secretHash)) {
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
