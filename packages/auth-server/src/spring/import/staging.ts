import { setTimeout as sleep } from 'node:timers/promises';
import { isDuplicate } from '@keyturn/service/database/errors';
import { conflict } from '@keyturn/service/problem';
import { type AuditedStore, type Change, change } from '../../storage/change.js';
import { writeNewUsers } from '../../users/rows.js';
import type { User } from '../../users/user.js';

const LEASE_MS = 10_000;

/**
 * All or nothing, without one long transaction that would stop sign-ins on SQLite: users are written in small
 * batches under the next import id, which hides them until `commit` moves the counter. A lease keeps a second
 * import out, and runs out by itself if this one is killed.
 */
export class Staging {
  importId = 0;
  #leaseMs = 0;

  constructor(private readonly audited: AuditedStore) {}

  async begin(): Promise<void> {
    const giveUpAtMs = this.audited.now() + LEASE_MS;
    const tryLease = (): Promise<boolean> =>
      change(this.audited, async (work) => {
        if (work.counters.importLeaseMs > work.nowMs) return false;
        this.importId = work.counters.imports + 1;
        this.#leaseMs = work.nowMs + LEASE_MS;
        await work.set('importLeaseMs', this.#leaseMs);
        return true;
      });
    while (!(await tryLease())) {
      if (this.audited.now() > giveUpAtMs) throw conflict('Another import is running; wait for it to finish');
      await sleep(500);
    }
    await this.#clear();
  }

  async #leased<Result>(step: (work: Change) => Promise<Result>, forMs = LEASE_MS): Promise<Result> {
    const { result, untilMs } = await change(this.audited, async (work) => {
      if (work.counters.importLeaseMs !== this.#leaseMs)
        throw conflict('Another import has taken over; nothing was imported by this one');
      const result = await step(work);
      const untilMs = this.audited.now() + forMs;
      await work.set('importLeaseMs', untilMs);
      return { result, untilMs };
    });
    this.#leaseMs = untilMs;
    return result;
  }

  async #clear(): Promise<void> {
    const deleteSome = ({ db }: Change): Promise<number> =>
      db('users')
        .whereIn('id', db('users').where({ importId: this.importId }).limit(1000).select('id'))
        .delete();
    while ((await this.#leased(deleteSome)) > 0) await sleep(5);
  }

  async add(users: User[]): Promise<void> {
    try {
      await this.#leased(({ db }) => writeNewUsers(db, users));
    } catch (error) {
      throw isDuplicate(error)
        ? conflict('A user was added during the import under a name in it; nothing was imported. Run it again')
        : error;
    }
    // SQLite has no queue for its write lock, so a waiting server needs a gap to find it free.
    await sleep(8);
  }

  commit(finish: (work: Change) => Promise<void>): Promise<void> {
    return this.#leased(async (work) => {
      await finish(work);
      await work.set('imports', this.importId);
    }, 0);
  }

  async abandon(): Promise<void> {
    await this.#clear();
    await this.#leased(async () => {}, 0);
  }
}
