import type { Store } from '../storage/store.js';
import type { Watcher } from '../storage/watcher.js';
import type { Client } from './client.js';
import { readClients } from './clients.js';

/** The enabled clients, which requests read from memory. A disabled client is unknown to every request. */
export class ClientCache {
  #byId: ReadonlyMap<string, Client> = new Map();

  constructor(
    store: Store,
    private readonly watcher: Watcher,
  ) {
    watcher.on('clients', async () => {
      const enabled = (await readClients(store.db)).filter((client) => client.enabled);
      this.#byId = new Map(enabled.map((client) => [client.id, client]));
    });
  }

  get all(): Client[] {
    return [...this.#byId.values()];
  }

  get(id: string): Client | undefined {
    return this.#byId.get(id);
  }

  /** The first of these that is a client, even one that was added a moment ago. */
  find(...ids: string[]): Promise<Client | undefined> {
    return this.watcher.findOrSync(() => ids.map((id) => this.get(id)).find(Boolean));
  }
}
