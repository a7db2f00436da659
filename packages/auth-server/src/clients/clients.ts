import type { Database } from '@keyturn/service/database/open';
import { conflict, notFound } from '@keyturn/service/problem';
import { type AuditedStore, type Change, change } from '../storage/change.js';
import { newId } from '../storage/ids.js';
import { hasFormerTimelines, noteEnding, revokeSubject } from '../storage/timelines.js';
import { touchClient } from './change-log.js';
import { type Client, type ClientView, clientView, DEFAULT_CONFIG, requireCoherent } from './client.js';
import { announceEnding, logoutTargetOf } from './logout-targets.js';

type ClientRow = Pick<
  Client,
  'id' | 'secretHash' | 'tokenStamp' | 'sessionStamp' | 'sessionsEndedAtMs' | 'demo' | 'accessTtlMs' | 'refreshTtlMs'
> & { config: string };

function fromRow({ config, ...row }: ClientRow): Client {
  return { ...DEFAULT_CONFIG, ...JSON.parse(config), ...row };
}

function toRow({
  id,
  secretHash,
  tokenStamp,
  sessionStamp,
  sessionsEndedAtMs,
  demo,
  accessTtlMs,
  refreshTtlMs,
  ...config
}: Client): ClientRow {
  return {
    id,
    secretHash,
    tokenStamp,
    sessionStamp,
    sessionsEndedAtMs,
    demo,
    accessTtlMs,
    refreshTtlMs,
    config: JSON.stringify(config),
  };
}

export async function readClients(db: Database, ids?: readonly string[]): Promise<Client[]> {
  const query = db<ClientRow>('clients');
  return (await (ids ? query.whereIn('id', ids) : query)).map(fromRow).sort((a, b) => (a.id < b.id ? -1 : 1));
}

export async function findClient(db: Database, id: string): Promise<Client | undefined> {
  const row = await db<ClientRow>('clients').where({ id }).first();
  return row && fromRow(row);
}

export async function requireClient(db: Database, id: string): Promise<Client> {
  const client = await findClient(db, id);
  if (!client) throw notFound(`No client has the id ${id}`);
  return client;
}

export async function insertClient(
  work: Change,
  fields: Partial<Client> & Pick<Client, 'id' | 'secretHash'>,
): Promise<Client> {
  const client: Client = {
    ...DEFAULT_CONFIG,
    tokenStamp: newId(),
    sessionStamp: newId(),
    sessionsEndedAtMs: null,
    registrationId: newId(),
    demo: 0,
    ...fields,
  };
  requireCoherent(client);
  if (await findClient(work.db, client.id)) throw conflict(`A client with the id ${client.id} already exists`);
  await work.db('clients').insert(toRow(client));
  await touchClient(work, client.id);
  await work.audit('client.added', client.id, {
    grants: client.grants,
    scopes: client.scopes,
    anyScope: client.anyScope || undefined,
  });
  return client;
}

/** Tokens already issued keep their lifetime, so keys and revocations must go on allowing for it. */
async function rememberLifetimes({ counters, issuedByMs, set }: Change, before: Client, after?: Client): Promise<void> {
  for (const use of ['access', 'refresh'] as const) {
    const ttlMs = before[`${use}TtlMs`];
    if (ttlMs > (after?.[`${use}TtlMs`] ?? 0))
      await set(`${use}FloorMs`, Math.max(counters[`${use}FloorMs`], issuedByMs + ttlMs));
  }
}

/** Every change to a client comes through here, so that what it must revoke is decided in one place. */
export async function applyClientPatch(
  work: Change,
  id: string,
  patch: Partial<Client>,
  event = patch.enabled === undefined ? 'client.updated' : `client.${patch.enabled ? 'enabled' : 'disabled'}`,
): Promise<Client> {
  const before = await requireClient(work.db, id);
  const after = { ...before, ...patch };
  requireCoherent(after);
  // A client that the backup has as disabled may have been enabled in the history that was lost.
  const isDisabled = patch.enabled === false && (before.enabled || (await hasFormerTimelines(work)));
  const endsSessions = patch.sessionsEndedAtMs !== undefined || isDisabled;
  const narrows =
    (before.anyScope && !after.anyScope) ||
    (['scopes', 'audiences', 'authorities', 'exchangeFrom'] as const).some((list) =>
      before[list].some((item) => !after[list].includes(item)),
    );
  if (endsSessions) {
    // Before the stamp is replaced, since the sessions have the old one.
    const target = logoutTargetOf(after);
    if (target) await announceEnding(work, { of: 'client', target });
    Object.assign(after, { sessionStamp: newId(), sessionsEndedAtMs: work.nowMs });
    await noteEnding(work, `client ${id}`);
  }
  if (endsSessions || narrows) {
    after.tokenStamp = newId();
    await revokeSubject(work, `client ${id}`, before.tokenStamp, await work.horizon('access', id));
  }
  await rememberLifetimes(work, before, after);
  await work.db('clients').where({ id }).update(toRow(after));
  await touchClient(work, id);
  await work.audit(event, id, { changed: Object.keys(patch) });
  return after;
}

export async function deleteClient(work: Change, id: string): Promise<void> {
  const client = await requireClient(work.db, id);
  await noteEnding(work, `client ${id}`);
  await revokeSubject(work, `client ${id}`, client.tokenStamp, await work.horizon('access', id));
  const target = logoutTargetOf(client);
  if (target) await announceEnding(work, { of: 'client', target });
  await rememberLifetimes(work, client);
  await work.db('clients').where({ id }).delete();
  await touchClient(work, id);
  await work.audit('client.removed', id);
}

export async function updateClient(
  audited: AuditedStore,
  id: string,
  patch: Partial<Client>,
  event?: string,
): Promise<ClientView> {
  return clientView(await change(audited, (work) => applyClientPatch(work, id, patch, event)));
}

export function endClientSessions(audited: AuditedStore, id: string): Promise<ClientView> {
  return updateClient(audited, id, { sessionsEndedAtMs: audited.now() }, 'client.sessions-revoked');
}

export function removeClient(audited: AuditedStore, id: string): Promise<void> {
  return change(audited, (work) => deleteClient(work, id));
}
