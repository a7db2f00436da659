import { invalid } from '@keyturn/service/problem';
import { findClient, insertClient } from '../../clients/clients.js';
import { type BareHash, DIGESTS } from '../../passwords/formats.js';
import type { Passwords } from '../../passwords/passwords.js';
import type { AuditedStore, Change } from '../../storage/change.js';
import { newId } from '../../storage/ids.js';
import { patchUser } from '../../users/changes.js';
import { nameKey } from '../../users/fields.js';
import { findUserById, findUsers } from '../../users/queries.js';
import { ensureRoles } from '../../users/roles.js';
import type { User } from '../../users/user.js';
import { Findings } from './findings.js';
import { catchUp, importedUser } from './imported-users.js';
import { readSourceClients, type SourceClient } from './read-clients.js';
import { readUsers, type SourceUser } from './read-users.js';
import { Staging } from './staging.js';
import type { Tables } from './tables.js';

export interface ImportOptions {
  bareHash: BareHash | undefined;
  dryRun: boolean;
  notes: readonly string[];
  onEstimate(count: number, seconds: number): void;
  onProgress(done: number, total: number): void;
}

export interface ImportSummary {
  dryRun: boolean;
  users: { added: number; updated: number; unchanged: number };
  clients: { added: number; unchanged: number };
  /** Users' passwords and clients' secrets, by format. */
  hashes: Record<string, number>;
  /** Plain text and fast digests, which are wrapped in argon2id, and about how long that takes. */
  wrapping: { count: number; seconds: number };
  notes: string[];
}

type Update = { id: string; patch(user: User): Partial<User> };

async function estimateWrapping(
  hashes: Record<string, number>,
  passwords: Passwords,
): Promise<ImportSummary['wrapping']> {
  const count = ['plain', ...Object.keys(DIGESTS)].reduce((sum, format) => sum + (hashes[format] ?? 0), 0);
  if (count === 0) return { count, seconds: 0 };
  const sample = 2 * passwords.queue.concurrency;
  const startMs = performance.now();
  await Promise.all(Array.from({ length: sample }, () => passwords.hash('sample')));
  return { count, seconds: Math.ceil(((performance.now() - startMs) / sample / 1000) * count) };
}

class Run {
  readonly findings = new Findings();
  readonly counts = { added: 0, updated: 0, unchanged: 0 };
  readonly #updates: Update[] = [];
  // Ids that follow each other keep the primary key's index from being rewritten all over.
  readonly #idPrefix = newId().slice(0, 28);

  constructor(
    private readonly audited: AuditedStore,
    private readonly passwords: Passwords,
    private readonly options: ImportOptions,
    private readonly staging: Staging | undefined,
  ) {}

  async takeBatch(batch: SourceUser[]): Promise<void> {
    const stored = await findUsers(
      this.audited.db,
      batch.map((user) => user.nameKey),
    );
    const known = new Map(stored.map((user) => [nameKey(user.username), user]));
    const fresh = await Promise.all(batch.map((source) => this.#take(source, known.get(source.nameKey))));
    await this.staging?.add(fresh.filter((user) => user !== undefined));
  }

  async #take(source: SourceUser, known: User | undefined): Promise<User | undefined> {
    const { passwords, staging, findings, counts } = this;
    const { bareHash } = this.options;
    if (!known) {
      const id = this.#idPrefix + (counts.added++).toString(16).padStart(8, '0');
      return (
        staging &&
        importedUser(source, bareHash, passwords, { id, importId: staging.importId, createdAtMs: this.audited.now() })
      );
    }
    if (known.username !== source.username)
      findings.error(
        source.where,
        `${source.username} differs only in case or composition from ${known.username}, who is already here`,
      );
    else if (!known.imported) findings.note('Users who were already here and are left as they are', source.username);
    const patch = known.imported ? await catchUp(source, known, bareHash, passwords) : undefined;
    if (patch) this.#updates.push({ id: known.id, patch });
    counts[patch ? 'updated' : 'unchanged']++;
    return undefined;
  }

  async applyUpdates(work: Change): Promise<void> {
    for (const { id, patch } of this.#updates) {
      const user = await findUserById(work.db, id);
      if (!user) continue;
      await patchUser(work, user, 'user.imported-again', patch(user));
      // The change was made on the old server, so it says nothing against the tokens which that server issued.
      await work.db('users').where({ id }).update({ sessionsEndedAtMs: user.sessionsEndedAtMs });
    }
  }
}

export async function runImport(
  audited: AuditedStore,
  passwords: Passwords,
  tables: Tables,
  options: ImportOptions,
): Promise<ImportSummary> {
  if (!tables.users && (tables.authorities ?? tables.userRoles))
    throw invalid('Authorities are imported together with their users; add --users');
  if (!tables.roles !== !tables.userRoles)
    throw invalid('The role table and the join table are needed together (--roles and --user-roles)');
  const staging = options.dryRun ? undefined : new Staging(audited);
  const run = new Run(audited, passwords, options, staging);
  const { findings } = run;
  for (const note of options.notes) findings.note(note);

  const clients = await readSourceClients(tables.clients, options.bareHash, findings);
  const { users, roles, formats: hashes } = await readUsers(tables, options.bareHash, findings);
  findings.requireNoErrors();
  const newClients: SourceClient[] = [];
  for (const client of clients) {
    if (client.secret) hashes[client.secret.format] = (hashes[client.secret.format] ?? 0) + 1;
    if (await findClient(audited.db, client.id))
      findings.note('Clients that were already here and are left as they are', client.id);
    else newClients.push(client);
  }
  const wrapping = await estimateWrapping(hashes, passwords);
  if (wrapping.count > 0) options.onEstimate(wrapping.count, wrapping.seconds);
  const secretHashes = staging
    ? await Promise.all(newClients.map(({ secret }) => (secret ? passwords.adopt(secret) : null)))
    : [];

  await staging?.begin();
  try {
    const batchSize = wrapping.count > users.length / 20 ? 50 : 500;
    for (let done = 0; done < users.length; done += batchSize) {
      await run.takeBatch(users.slice(done, done + batchSize));
      options.onProgress(Math.min(done + batchSize, users.length), users.length);
    }
    findings.requireNoErrors();
    await staging?.commit(async (work) => {
      await ensureRoles(work, roles.keys());
      for (const [name, description] of roles)
        if (description) await work.db('roles').where({ name, description: '' }).update({ description });
      await run.applyUpdates(work);
      for (const [index, { id, config }] of newClients.entries())
        await insertClient(work, { id, secretHash: secretHashes[index] ?? null, ...config });
      await work.audit('import.finished', 'spring', { users: run.counts, clients: newClients.length });
    });
  } catch (error) {
    // Whatever this leaves stays hidden, and the next import clears it.
    await staging?.abandon().catch(() => {});
    throw error;
  }
  const clientCounts = { added: newClients.length, unchanged: clients.length - newClients.length };
  return { dryRun: options.dryRun, users: run.counts, clients: clientCounts, hashes, wrapping, notes: findings.notes };
}
