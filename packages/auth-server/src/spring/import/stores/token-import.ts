import type { Database } from '@keyturn/service/database/open';
import type { Change } from '../../../storage/change.js';
import { readCounters } from '../../../storage/counters.js';
import type { Store } from '../../../storage/store.js';
import { isoTime } from '../../../storage/time.js';
import { findStoredTokens, type StoredToken, TOKEN_STORES, writeStoredTokens } from '../../stored-tokens.js';
import type { Findings } from '../findings.js';
import type { Staging } from '../staging.js';
import { SourceTokens } from './source-tokens.js';
import type { TokenOwners } from './token-owners.js';
import type { TokenStore } from './token-store.js';
import { type TokenCounts, TokenTally } from './token-tally.js';

const BATCH = 500;

export interface TokenOptions {
  stores: readonly TokenStore[];
  acceptForMs: number;
  hasDirectory: boolean;
}

export interface TokenSummary {
  sessions: TokenCounts;
  accessTokens: TokenCounts;
  /** Until when the refresh tokens are exchanged. */
  acceptUntil: string | null;
}

/** The stored tokens' part in an import. */
export class TokenImport {
  readonly #tally = new TokenTally();
  readonly #sources: SourceTokens[];
  readonly #acceptUntilMs: number;

  constructor({ clock }: Store, { stores, acceptForMs }: TokenOptions, findings: Findings) {
    this.#sources = stores.map((store) => new SourceTokens(store, this.#tally, findings, clock.earliestMs()));
    this.#acceptUntilMs = clock.latestMs() + acceptForMs;
  }

  get summary(): TokenSummary {
    return { ...this.#tally, acceptUntil: isoTime(this.#acceptUntilMs) };
  }

  async read(): Promise<void> {
    for (const source of this.#sources) await source.read();
  }

  /** After the users. A dry run has no staging, and only counts. */
  async stage(db: Database, owners: TokenOwners, staging: Staging | undefined): Promise<void> {
    const counters = await readCounters(db);
    const importId = staging?.importId ?? counters.imports;
    for (const source of this.#sources)
      for (const batch of source.batches(BATCH)) {
        await owners.loadUsers([...batch.values()], importId);
        const earlier = await findStoredTokens(db, counters, [...batch.keys()]);
        const rows = [...batch].flatMap(([digest, token]): [string, StoredToken][] => {
          const earlierUserId = earlier.get(digest)?.userId;
          const cause = owners.whyLost(token, earlierUserId);
          if (cause) this.#tally.lose(token.kind, cause);
          else this.#tally.keep(token.kind, owners.isKnown(token));
          // A token stays tied to its first user, also while it is refused, or a later import could give it to another.
          const userId = cause ? earlierUserId : owners.userIdOf(token);
          return cause && !userId ? [] : [[digest, { ...token, userId }]];
        });
        await staging?.step((work) => writeStoredTokens(work.db, source.name, importId, rows));
      }
  }

  /** In the import's commit. */
  async takeEffect({ counters, set }: Change, importId: number): Promise<void> {
    for (const { name } of this.#sources) await set(`${name}Tokens`, importId);
    const keepsOtherStore = TOKEN_STORES.some((name) => ![0, importId].includes(counters[`${name}Tokens`]));
    const hasJwts = this.#sources.some((source) => source.hasJwts || (source.count === 0 && counters.storedJwts));
    await set('storedJwts', hasJwts ? 1 : keepsOtherStore ? counters.storedJwts : 0);
    await set('hadOpaqueStore', Number(!counters.storedJwts));
    await set('storedTokensUntilMs', this.#acceptUntilMs);
  }

  close(): void {
    for (const source of this.#sources) source.close();
  }
}
