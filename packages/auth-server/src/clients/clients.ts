import type { Database } from '@keyturn/service/database/open';
import { conflict, notFound } from '@keyturn/service/problem';
import { type AuditedStore, type Change, change } from '../storage/change.js';
import { changedNames, type Difference, differences, recordOf, type Voided } from '../storage/differences.js';
import { newId } from '../storage/ids.js';
import { isoTime } from '../storage/time.js';
import { hasFormerTimelines, noteEnding, revokeSubject } from '../storage/timelines.js';
import { touchClient } from './change-log.js';
import { type Client, DEFAULT_CONFIG, knownSecretHashOf } from './client.js';
import { requireCoherent } from './coherence.js';
import { type Handover, keepFormerSecret, readOldSecrets } from './former-secrets.js';
import { announceEnding, logoutTargetOf } from './logout-targets.js';
import { type ClientView, clientView } from './view.js';

type ClientRow = Pick<
  Client,
  'id' | 'secretHash' | 'tokenStamp' | 'sessionStamp' | 'sessionsEndedAtMs' | 'demo' | 'accessTtlMs' | 'refreshTtlMs'
> & { config: string };

function toRow({
  id,
  secretHash,
  tokenStamp,
  sessionStamp,
  sessionsEndedAtMs,
  demo,
  accessTtlMs,
  refreshTtlMs,
  oldSecrets,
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
  const rows = await (ids ? query.whereIn('id', ids) : query);
  // Second, so that a secret which is replaced between the two reads is in one of them.
  const oldSecrets = rows.length > 0 ? await readOldSecrets(db, ids) : [];
  const fromRow = ({ config, ...row }: ClientRow): Client => ({
    ...DEFAULT_CONFIG,
    owner: null,
    secretRotatedAtMs: null,
    ...JSON.parse(config),
    ...row,
    oldSecrets: oldSecrets.filter(({ clientId }) => clientId === row.id),
  });
  return rows.map(fromRow).sort((a, b) => (a.id < b.id ? -1 : 1));
}

export async function findClient(db: Database, id: string): Promise<Client | undefined> {
  return (await readClients(db, [id]))[0];
}

export async function requireClient(db: Database, id: string): Promise<Client> {
  const client = await findClient(db, id);
  if (!client) throw notFound(`No client has the id ${id}`);
  return client;
}

type NewClient = Partial<Client> & Pick<Client, 'id' | 'secretHash'>;

export const newClient = (fields: NewClient): Client => ({
  ...DEFAULT_CONFIG,
  tokenStamp: newId(),
  sessionStamp: newId(),
  sessionsEndedAtMs: null,
  registrationId: newId(),
  demo: 0,
  owner: null,
  secretRotatedAtMs: null,
  oldSecrets: [],
  ...fields,
});

export function clientDifferences(before: Client | undefined, after: Client | undefined): Difference[] {
  const blank = newClient({ id: (before ?? after)?.id ?? '', secretHash: '' });
  const viewOf = (client: Client): ClientView => clientView({ ...client, secretRotatedAtMs: null, oldSecrets: [] });
  return differences(before && viewOf(before), after && viewOf(after), viewOf(blank));
}

export async function insertClient(work: Change, fields: NewClient): Promise<Client> {
  const client = newClient(fields);
  requireCoherent(client);
  if (await findClient(work.db, client.id)) throw conflict(`A client with the id ${client.id} already exists`);
  await work.db('clients').insert(toRow(client));
  await touchClient(work, client.id);
  const { grants, scopes } = client;
  await work.audit('client.added', client.id, {
    grants,
    scopes,
    changes: recordOf(clientDifferences(undefined, client)),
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

export function voidedByClientChange(before: Client, after: Client): Voided {
  if (before.enabled && !after.enabled) return 'sessions';
  const narrows =
    (before.anyScope && !after.anyScope) ||
    (['scopes', 'audiences', 'authorities', 'exchangeFrom'] as const).some((list) =>
      before[list].some((item) => !after[list].includes(item)),
    );
  return narrows ? 'access tokens' : 'nothing';
}

async function giveUpSecret(work: Change, client: Client, handover: Handover): Promise<void> {
  const hash = knownSecretHashOf(client);
  if (hash !== null) await keepFormerSecret(work, client.id, hash, handover);
}

/** Every change to a client comes through here, so that what it must revoke is decided in one place. */
export async function applyClientPatch(
  work: Change,
  id: string,
  patch: Partial<Client>,
  { event, keepMs = 0, byHand = true }: Partial<Handover> & { event?: string | undefined } = {},
): Promise<Client> {
  const before = await requireClient(work.db, id);
  const after = { ...before, ...patch };
  requireCoherent(after);
  const voided = voidedByClientChange(before, after);
  // A client that the backup has as disabled may have been enabled in the history that was lost.
  const isDisabled = voided === 'sessions' || (patch.enabled === false && (await hasFormerTimelines(work)));
  const endsSessions = patch.sessionsEndedAtMs !== undefined || isDisabled;
  const changed = changedNames(before, patch);
  if (changed.length === 0 && !endsSessions) return before;
  if (endsSessions) {
    // Before the stamp is replaced, since the sessions have the old one.
    const target = logoutTargetOf(after);
    if (target) await announceEnding(work, { of: 'client', target });
    Object.assign(after, { sessionStamp: newId(), sessionsEndedAtMs: work.nowMs });
    await noteEnding(work, `client ${id}`);
  }
  if (endsSessions || voided !== 'nothing') {
    after.tokenStamp = newId();
    await revokeSubject(work, `client ${id}`, before.tokenStamp, await work.horizon('access', id));
  }
  await rememberLifetimes(work, before, after);
  if (changed.includes('secretHash')) {
    await giveUpSecret(work, before, { keepMs, byHand });
    Object.assign(after, { secretRotatedAtMs: work.nowMs, demo: keepMs > 0 ? before.demo : 0 });
  }
  await work.db('clients').where({ id }).update(toRow(after));
  await touchClient(work, id);
  const switched = isDisabled ? 'client.disabled' : changed.includes('enabled') && 'client.enabled';
  await work.audit(event ?? (switched || 'client.updated'), id, {
    changed,
    changes: recordOf(clientDifferences(before, after)),
    oldSecretValidUntil: keepMs > 0 ? isoTime(work.latestMs + keepMs) : undefined,
  });
  return changed.includes('secretHash') ? requireClient(work.db, id) : after;
}

export async function deleteClient(work: Change, id: string): Promise<void> {
  const client = await requireClient(work.db, id);
  await noteEnding(work, `client ${id}`);
  await revokeSubject(work, `client ${id}`, client.tokenStamp, await work.horizon('access', id));
  const target = logoutTargetOf(client);
  if (target) await announceEnding(work, { of: 'client', target });
  await rememberLifetimes(work, client);
  await giveUpSecret(work, client, { keepMs: 0, byHand: false });
  await work.db('clients').where({ id }).delete();
  await touchClient(work, id);
  await work.audit('client.removed', id, { changes: recordOf(clientDifferences(client, undefined)) });
}

export async function updateClient(
  audited: AuditedStore,
  id: string,
  patch: Partial<Client>,
  event?: string,
): Promise<ClientView> {
  return clientView(await change(audited, (work) => applyClientPatch(work, id, patch, { event })));
}

export function endClientSessions(audited: AuditedStore, id: string): Promise<ClientView> {
  return updateClient(audited, id, { sessionsEndedAtMs: audited.now() }, 'client.sessions-revoked');
}

export function removeClient(audited: AuditedStore, id: string): Promise<void> {
  return change(audited, (work) => deleteClient(work, id));
}
