import { invalid } from '@keyturn/service/problem';
import { EncryptJWT, jwtDecrypt } from 'jose';
import type { Vault } from '../../keys/vault.js';
import { hasEndedSessionSince } from '../../sessions/ending.js';
import type { SignInProgress } from '../../sign-in/steps/step.js';
import type { Store } from '../../storage/store.js';
import { findUserWithStamp } from '../../users/queries.js';

const TICKET_SECONDS = 600;

export interface Ticket extends SignInProgress {
  /** A second factor that is being set up. */
  secret?: string | undefined;
}

/** Carries a finished step to the next page in a hidden field, sealed, so that no server has to remember it. */
export class Tickets {
  constructor(
    private readonly store: Store,
    private readonly vault: Vault,
  ) {}

  get #key(): Buffer {
    return this.vault.derive('page tickets');
  }

  /** A ticket made for one purpose is no good for another. */
  seal(purpose: string, { user, amr, secret }: Ticket): Promise<string> {
    return new EncryptJWT({ stamp: user.sessionStamp, amr, secret, sealedAtMs: this.store.now() })
      .setProtectedHeader({ alg: 'dir', enc: 'A256GCM' })
      .setSubject(user.id)
      .setAudience(purpose)
      .setExpirationTime(Math.floor(this.store.now() / 1000) + TICKET_SECONDS)
      .encrypt(this.#key);
  }

  async open(purpose: string, sealed: string): Promise<Ticket> {
    const { db, now } = this.store;
    const checks = { audience: purpose, currentDate: new Date(now()) };
    const opened = await jwtDecrypt<Omit<Ticket, 'user'> & { stamp: string; sealedAtMs: number }>(
      sealed,
      this.#key,
      checks,
    ).catch(() => undefined);
    const user = opened && (await findUserWithStamp(db, opened.payload.sub ?? '', opened.payload.stamp));
    // A page that was left open must not outlive a sign-out. It has no cookie to tell which, so any of the user's counts.
    if (!opened || !user || (await hasEndedSessionSince(this.store, user.id, opened.payload.sealedAtMs)))
      throw invalid('This page has expired.');
    return { user, amr: opened.payload.amr, secret: opened.payload.secret };
  }
}
