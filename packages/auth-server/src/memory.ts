import type { Client } from './clients/client.js';
import { readClients } from './clients/clients.js';
import { type KeyRing, loadKeyRing } from './keys/key-ring.js';
import type { Vault } from './keys/vault.js';
import type { Store } from './storage/store.js';
import { Watcher } from './storage/watcher.js';

/** The clients and keys, which requests read from memory and the watcher keeps current. */
export class Memory {
  readonly watcher: Watcher;
  /** A disabled client is left out, so that it is unknown to every request. */
  clients: ReadonlyMap<string, Client> = new Map();
  /** Set by the first sync. */
  keys!: KeyRing;

  constructor(store: Store, vault: Vault) {
    this.watcher = new Watcher(store);
    this.watcher.on('keys', async (counters) => {
      this.keys = await loadKeyRing(store.db, vault, counters);
    });
    this.watcher.on('clients', async () => {
      const enabled = (await readClients(store.db)).filter((client) => client.enabled);
      this.clients = new Map(enabled.map((client) => [client.id, client]));
    });
  }

  /** Before saying that something does not exist, looks at the database: it may have been added a moment ago. */
  async current<Found>(find: () => Found | undefined): Promise<Found | undefined> {
    return find() ?? this.watcher.sync().then(find);
  }

  client(id: string): Promise<Client | undefined> {
    return this.current(() => this.clients.get(id));
  }
}
