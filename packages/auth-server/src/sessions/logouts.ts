import type { Database } from '@keyturn/service/database/open';
import type { Knex } from 'knex';
import type { Client } from '../clients/client.js';
import { findClient, readClients } from '../clients/clients.js';
import { type Ending, HAS_LOGOUT_URI, type LogoutTarget, logoutTargetOf } from '../clients/logout-targets.js';
import { LOGOUT, type Logout } from '../outbox/logout.js';
import type { Attempt, Message, Sender } from '../outbox/outbox.js';
import type { Change } from '../storage/change.js';
import { idsOf, inBatches, ROWS_PER_BATCH } from '../storage/in-batches.js';
import { enqueue } from '../storage/outbox-rows.js';
import type { Store } from '../storage/store.js';
import type { SessionRow } from './rows.js';

/** An app that has just been given its tokens may not have stored its own session yet, and would ignore the logout. */
const SIGN_IN_SETTLES_MS = 1000;
const SESSIONS_PER_ATTEMPT = 5000;
/** A grant that was under way at the ending stores its session afterwards. So they are looked for again at these ages. */
const LOOK_AGAIN_AT_MS = [5000, 60_000, 600_000];

type Moment = Pick<Change, 'db' | 'nowMs' | 'uptimeMs'>;
type EndedSession = Pick<SessionRow, 'id' | 'userId' | 'clientId' | 'createdAtMs'>;

/** Marks the sessions in the transaction that queues their logouts, so that each gets one, whatever else ends it. */
async function queueLogouts(
  moment: Moment,
  ids: readonly string[],
  { uri, registrationId }: LogoutTarget,
): Promise<void> {
  const { db, nowMs } = moment;
  const sessions: EndedSession[] = await db('sessions')
    .whereIn('id', ids)
    .whereNull('logoutQueuedAtMs')
    .update({ logoutQueuedAtMs: nowMs }, ['id', 'userId', 'clientId', 'createdAtMs']);
  const messages = sessions.map(({ id, userId, clientId, createdAtMs }) => ({
    kind: LOGOUT,
    recipient: clientId,
    payload: { sessionId: id, userId: userId || undefined, uri, registrationId } satisfies Logout,
    delayMs: Math.max(0, SIGN_IN_SETTLES_MS - Math.max(0, nowMs - createdAtMs)),
  }));
  await enqueue(moment, messages);
}

/** For one session, in the change that ends it. */
export async function announceEnd(work: Change, { id, clientId, clientStamp }: SessionRow): Promise<void> {
  const target = logoutTargetOf(await findClient(work.db, clientId));
  // A row with no stamp only bars an id. The app has a session by that id only if a restore has lost the real row.
  const isKnownToApp = clientStamp === '' ? work.counters.timeline > 0 : clientStamp === target?.clientStamp;
  if (target && isKnownToApp) await queueLogouts(work, [id], target);
}

/** The sessions, expired or not, whose apps would be sent a logout if they were ended now. */
export function sessionsToAnnounce(db: Database): Knex.QueryBuilder {
  return db('sessions')
    .join('clients', { 'clients.id': 'clientId', 'clients.sessionStamp': 'clientStamp' })
    .whereRaw(HAS_LOGOUT_URI)
    .whereNull('logoutQueuedAtMs');
}

/** Turns an ending into a logout for each of its sessions, in short transactions that do not take the change lock. */
export class EndingAnnouncer implements Sender<Ending> {
  constructor(
    private readonly store: Store,
    readonly atOnce: number,
  ) {}

  async send({ payload: ending, ageMs }: Message<Ending>): Promise<Attempt> {
    const { db: pool, clock } = this.store;
    const ids = await this.#sessionIds(ending);
    await inBatches(ids, ROWS_PER_BATCH, async (batch) => {
      const groups = ending.of === 'client' ? [{ target: ending.target, ids: batch }] : await this.#byTarget(batch);
      await pool.transaction(async (db) => {
        for (const group of groups)
          await queueLogouts({ db, nowMs: clock.now(), uptimeMs: clock.uptimeMs() }, group.ids, group.target);
      });
    });
    if (ids.length === SESSIONS_PER_ATTEMPT) return { outcome: 'unfinished', afterMs: 0 };
    const nextAtMs = LOOK_AGAIN_AT_MS.find((atMs) => atMs > ageMs);
    return nextAtMs ? { outcome: 'unfinished', afterMs: nextAtMs - ageMs } : { outcome: 'delivered' };
  }

  async #sessionIds(ending: Ending): Promise<string[]> {
    const { db } = this.store;
    const clients = ending.of === 'key' ? await readClients(db) : [];
    const query = this.#sessionsOf(ending, clients).limit(SESSIONS_PER_ATTEMPT).select('sessions.id');
    // Nearly every user has so few sessions that the read need not wait its turn aside.
    const areFew =
      ending.of === 'user' &&
      !(await db('sessions').where({ userId: ending.userId }).offset(ROWS_PER_BATCH).first('userId'));
    return areFew ? ((await query) as { id: string }[]).map(({ id }) => id) : idsOf(db, query);
  }

  #sessionsOf(ending: Ending, clients: readonly Client[]): Knex.QueryBuilder {
    const { db } = this.store;
    if (ending.of === 'client')
      return db('sessions').where({ clientStamp: ending.target.clientStamp }).whereNull('logoutQueuedAtMs');
    if (ending.of === 'user')
      return sessionsToAnnounce(db).where({ userId: ending.userId, userStamp: ending.userStamp });
    const refreshing = clients.filter((client) => logoutTargetOf(client) && client.grants.includes('refresh_token'));
    const keeping = refreshing.filter(({ keepLegacyRefresh }) => keepLegacyRefresh);
    const idsIn = (some: readonly Client[]): string[] => some.map(({ id }) => id);
    // A session of the old server has no amr. Where its token is kept, no key of Keyturn's has signed it.
    return sessionsToAnnounce(db)
      .whereIn('clientId', idsIn(refreshing))
      .whereNot((kept) => kept.where({ amr: '' }).whereIn('clientId', idsIn(keeping)))
      .whereBetween('refreshedAtMs', [ending.signedFromMs, ending.signedUntilMs])
      .where('expiresAtMs', '>', ending.revokedAtMs);
  }

  async #byTarget(ids: readonly string[]): Promise<{ target: LogoutTarget; ids: string[] }[]> {
    const { db } = this.store;
    const sessions = await db<SessionRow>('sessions').whereIn('id', ids).select('id', 'clientId', 'clientStamp');
    const clients = await readClients(db, [...new Set(sessions.map(({ clientId }) => clientId))]);
    return clients
      .flatMap((client) => logoutTargetOf(client) ?? [])
      .map((target) => ({
        target,
        ids: sessions.filter(({ clientStamp }) => clientStamp === target.clientStamp).map(({ id }) => id),
      }));
  }
}
