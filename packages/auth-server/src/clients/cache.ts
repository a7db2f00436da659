import type { Counters } from '../storage/counters.js';
import type { Store } from '../storage/store.js';
import type { Watcher } from '../storage/watcher.js';
import { changedClientIds } from './change-log.js';
import type { Client } from './client.js';
import { readClients } from './clients.js';

/** The enabled clients, which requests read from memory. A disabled client is unknown to every request. */
export class ClientCache {
  #byId = new Map<string, Client>();
  #loaded: Pick<Counters, 'clients' | 'timeline'> | undefined;

  constructor(
    private readonly store: Store,
    private readonly watcher: Watcher,
  ) {
    watcher.on('clients', (counters) => this.#load(counters));
  }

  async #load({ clients: version, timeline }: Counters): Promise<void> {
    const { db } = this.store;
    const loaded = this.#loaded;
    const ids = loaded?.timeline === timeline ? await changedClientIds(db, loaded.clients, version) : undefined;
    const clients = await readClients(db, ids);
    if (ids) for (const id of ids) this.#byId.delete(id);
    else this.#byId = new Map();
    for (const client of clients) if (client.enabled) this.#byId.set(client.id, client);
    this.#loaded = { clients: version, timeline };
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
