import { rawRows } from '@keyturn/service/database/statements';
import { batched } from './batch.js';
import { digestOf } from './ids.js';
import { placeholders } from './sql.js';
import type { Store } from './store.js';

interface SpentId {
  digest: string;
  expiresAtMs: number;
}

/** Remembers the ids of client assertions and DPoP proofs, so that each works once. */
export class SingleUse {
  constructor(private readonly store: Store) {}

  /** Of all who bring this id within `keepMs`, on any server, exactly one is told true. */
  spend(kind: string, id: string, keepMs: number): Promise<boolean> {
    const expiresAtMs = Math.ceil(this.store.clock.latestMs() + keepMs);
    return this.#insert({ digest: digestOf(`${kind} ${id}`), expiresAtMs });
  }

  readonly #insert = batched<SpentId, boolean>(async (ids) => {
    // One order of locks for all servers.
    const sorted = ids.toSorted((a, b) => (a.digest < b.digest ? -1 : 1));
    const rows = await rawRows<Pick<SpentId, 'digest'>>(
      this.store.db,
      `insert into "spentIds" (digest, "expiresAtMs") values ${placeholders(sorted.length, '(?, ?)')}
       on conflict do nothing returning digest`,
      sorted.flatMap(({ digest, expiresAtMs }) => [digest, expiresAtMs]),
    );
    const inserted = new Set(rows.map(({ digest }) => digest));
    return ids.map(({ digest }) => inserted.delete(digest));
  });
}
