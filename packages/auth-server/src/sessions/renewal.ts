import { invalidGrant } from '@keyturn/service/problem';
import type { ClientCache } from '../clients/cache.js';
import type { Client } from '../clients/client.js';
import { auditedAsClient } from '../storage/change.js';
import type { Store } from '../storage/store.js';
import { uptimeMsSince } from '../storage/uptime.js';
import type { Watcher } from '../storage/watcher.js';
import type { User } from '../users/user.js';
import { endSessions } from './ending.js';
import type { Session } from './session.js';
import { whyEnded } from './session.js';
import type { Sessions } from './sessions.js';

/** A refresh token in use: which generation of which session it is, and who presents it. */
export interface Renewal {
  client: Client;
  sessionId: string;
  generation: number;
  address: string;
}

interface RenewerServices {
  store: Store;
  watcher: Watcher;
  clients: ClientCache;
  sessions: Sessions;
}

/** The rules by which a refresh token uses its session. */
export class SessionRenewer {
  constructor(
    private readonly services: RenewerServices,
    private readonly graceMs: number,
  ) {}

  /** The session, if a token of this generation may use it. Any other reuse ends it (RFC 9700 §4.14.2). */
  async check({ client, sessionId, generation, address }: Renewal): Promise<{ session: Session; user: User }> {
    const { store, watcher, clients, sessions } = this.services;
    const { session, user } = (await sessions.load(sessionId)) ?? {};
    if (!session) throw invalidGrant('The session has ended');
    // Another server may have seen a change to the client a moment before this one.
    const current =
      session.clientStamp === client.sessionStamp ? client : await watcher.sync().then(() => clients.get(client.id));
    const reason = whyEnded(session, user, current, store.now());
    if (reason || !user) throw invalidGrant(reason ?? 'The session has ended');

    // A later generation than the stored one is genuine: the database has been restored from a backup.
    if (generation >= session.generation) return { session, user };
    const hasGrace = generation === session.generation - 1 && this.graceMs > 0;
    // An answer lost to an outage could not be asked for again during it, so that time is not counted.
    if (hasGrace && (await uptimeMsSince(store, session.refreshedAtMs)) <= this.graceMs) return { session, user };
    await endSessions(auditedAsClient(store, client.id, address), { id: sessionId }, 'session.refresh-reused');
    throw invalidGrant('The refresh token has already been used, so its session has been ended');
  }

  /** Spends the token. If another request was first, this one passes only within the grace. */
  async spend(renewal: Renewal, session: Session, expiresAtMs: number): Promise<void> {
    const { store, sessions } = this.services;
    const { sessionId: id, generation } = renewal;
    if (generation > session.generation)
      await store.db('sessions').where({ id, generation: session.generation }).update({ generation });
    if (!(await sessions.advance({ id, generation, expiresAtMs }))) await this.check(renewal);
  }
}
