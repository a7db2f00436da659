import type { Knex } from 'knex';
import { rawRows } from './statements.js';
import type { Turns } from './turns.js';

/** SQLite's default: the commit that brings the log to this many pages copies them to the database. */
const CHECKPOINT_PAGES = 1000;
const CHECKPOINT = 'pragma wal_checkpoint(passive)';

interface LogState {
  busy: number;
  /** Pages in the log, and how many of them are in the database too. */
  log: number;
  checkpointed: number;
}

/**
 * Keeps long checkpoints off the event loop. While a search or a backup reads, no page of the write-ahead log can be
 * copied to the database, and the first commit after it would copy them all. So when pages pile up, commits stop
 * making checkpoints until another thread has caught up.
 */
export class SqliteLog {
  #isHandedOver = false;

  constructor(
    private readonly db: Knex,
    private readonly turns: Turns,
    private readonly runInThread: (sql: string) => Promise<unknown[]>,
  ) {}

  async tend(): Promise<void> {
    if (!this.#isHandedOver) {
      if ((await this.#backlogPages()) < 2 * CHECKPOINT_PAGES) return;
      await this.db.raw('pragma wal_autocheckpoint = 0');
      this.#isHandedOver = true;
    }
    try {
      // In turn with the reads, so that none of them holds the log meanwhile.
      await this.turns.take(() => this.#catchUp());
    } catch (error) {
      // A slow commit is better than a log that grows until the disk is full.
      await this.#handBack();
      throw error;
    }
  }

  async #handBack(): Promise<void> {
    await this.db.raw(`pragma wal_autocheckpoint = ${CHECKPOINT_PAGES}`);
    this.#isHandedOver = false;
  }

  async #backlogPages(): Promise<number> {
    const [state] = await rawRows<LogState>(this.db, 'pragma wal_checkpoint(noop)');
    return state ? state.log - state.checkpointed : 0;
  }

  async #catchUp(): Promise<void> {
    // Each round copies what was written during the one before, for as long as that gets less.
    let [pages, before] = [await this.#backlogPages(), Number.POSITIVE_INFINITY];
    while (pages >= CHECKPOINT_PAGES && pages < before) {
      const [state] = (await this.runInThread(CHECKPOINT)) as [LogState];
      // Another process is still reading, or is making a checkpoint itself.
      if (state.busy || state.checkpointed < state.log) return;
      [pages, before] = [await this.#backlogPages(), pages];
    }
    // The log starts again only after a checkpoint that no commit overtakes, so the last one is made here.
    await this.db.raw(CHECKPOINT);
    await this.#handBack();
  }
}
