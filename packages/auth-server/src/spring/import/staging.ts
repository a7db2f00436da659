import { isDuplicate } from '@keyturn/service/database/errors';
import { conflict, messageOf, unavailable } from '@keyturn/service/problem';
import type { AuditEntry } from '../../storage/audit.js';
import type { AuditedStore, Change } from '../../storage/change.js';
import { ImportLease } from '../../storage/import-lease.js';
import { TABLES } from '../../storage/migrations.js';
import { writeNewUsers } from '../../users/rows.js';
import type { User } from '../../users/user.js';
import { type RollForwardOptions, rollForward, type StagedChange, writeStagedChanges } from './staged-changes.js';

const DELETED_PER_STEP = 500;

/**
 * All or nothing, without one long transaction that would stop grants. New users and all other changes are written
 * in small batches under the next import id, where they have no effect. `commit` moves one counter, which shows the
 * users. From then on the changes are certain to be applied, by this process or another.
 */
export class Staging {
  importId = 0;
  changeCount = 0;
  readonly #lease: ImportLease;

  constructor(private readonly audited: AuditedStore) {
    this.#lease = new ImportLease(audited);
  }

  /** Runs `stage` under the lease. What a killed import left is first finished if it was committed, or else removed. */
  async hold(stage: () => Promise<void>): Promise<void> {
    await this.#lease.acquire();
    try {
      await rollForward(this.audited.db, this.#lease);
      this.importId = await this.#lease.exclusiveStep(async ({ counters }) => counters.imports + 1);
      await this.#discard();
      await stage();
    } catch (error) {
      // Whatever this leaves has no effect, and the next import removes it.
      await this.#discard().catch(() => {});
      throw error;
    } finally {
      await this.#lease.release();
    }
  }

  async add(users: readonly User[], changes: readonly StagedChange[]): Promise<void> {
    const first = { position: this.changeCount + 1, importId: this.importId, actor: this.audited.actor };
    try {
      await this.#lease.exclusiveStep(async ({ db }) => {
        await writeNewUsers(db, users);
        await writeStagedChanges(db, first, changes);
      });
    } catch (error) {
      throw isDuplicate(error)
        ? conflict('A user was added during the import under a name in it; nothing was imported. Run it again')
        : error;
    }
    this.changeCount += changes.length;
  }

  /** One short transaction, for rows of the import that are neither users nor changes. */
  step<Result>(run: (work: Change) => Promise<Result>): Promise<Result> {
    return this.#lease.exclusiveStep(run);
  }

  /** `alongside` runs in the transaction that commits. */
  async commit(
    detail: AuditEntry['detail'],
    options: RollForwardOptions,
    alongside?: (work: Change) => Promise<void> | undefined,
  ): Promise<void> {
    await this.#lease.exclusiveStep(async (work) => {
      await alongside?.(work);
      await work.audit('import.finished', 'spring', detail);
      await work.set('imports', this.importId);
    });
    await rollForward(this.audited.db, this.#lease, options).catch((error: unknown) => {
      throw unavailable(
        `The import is committed, but not all of it is applied yet; a running server or the next import does the rest (${messageOf(error)})`,
        error,
      );
    });
  }

  /** Removes what is staged, unless it is committed: the answer to a commit can be lost. */
  async #discard(): Promise<void> {
    const { importId } = this;
    for (const table of ['users', 'stagedChanges', 'storedTokens'] as const) {
      const key = TABLES[table];
      const deleteSome = async ({ db, counters }: Change): Promise<number> =>
        importId <= counters.imports
          ? 0
          : db(table).whereIn(key, db(table).where({ importId }).limit(DELETED_PER_STEP).select(key)).delete();
      while ((await this.#lease.exclusiveStep(deleteSome)) > 0);
    }
  }
}
