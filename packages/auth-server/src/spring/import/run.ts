import { invalid } from '@keyturn/service/problem';
import { findClient, readClients } from '../../clients/clients.js';
import { type BareHash, DIGESTS } from '../../passwords/formats.js';
import type { Passwords } from '../../passwords/passwords.js';
import type { AuditedStore } from '../../storage/change.js';
import { readCounters } from '../../storage/counters.js';
import { newId } from '../../storage/ids.js';
import { nameKey } from '../../storage/name-key.js';
import { findRenamedUsers, findUsers } from '../../users/queries.js';
import type { User } from '../../users/user.js';
import { deleteReplacedTokens } from '../stored-tokens.js';
import { noteKnownClient, noteOnAllClients } from './client-notes.js';
import { Findings } from './findings.js';
import { catchUp, disabling, importedUser } from './imported-users.js';
import { missingUsers } from './missing-users.js';
import { readSourceClients, type SourceClient } from './read-clients.js';
import { readUsers } from './read-users.js';
import { type SourceUser, SourceUsers } from './source-users.js';
import { firstPendingChange, type StagedChange } from './staged-changes.js';
import { Staging } from './staging.js';
import { TokenImport, type TokenOptions, type TokenSummary } from './stores/token-import.js';
import { TokenOwners } from './stores/token-owners.js';
import type { Tables } from './tables.js';

const BATCH = 500;
/** For rows that may each need an argon2id hash, so that the lease is renewed in time. */
const HASHING_BATCH = 50;
const CLIENT_KEPT = 'Clients that were already here and are left as they are';
const MISSING_KEPT =
  'Users of an earlier import whom the source no longer has, and who CAN STILL SIGN IN; --disable-missing disables them';
const MISSING_DISABLED = 'Users of an earlier import whom the source no longer has, and who are disabled';

export interface ImportOptions {
  bareHash: BareHash | undefined;
  dryRun: boolean;
  disablesMissing?: boolean | undefined;
  notes: readonly string[];
  tokens?: TokenOptions | undefined;
  onEstimate(count: number, seconds: number): void;
  onProgress(done: number, total: number): void;
  /** After the commit, when the changes to users, clients and roles are many. */
  onApplied(done: number, total: number): void;
}

export interface ImportSummary {
  dryRun: boolean;
  users: { added: number; updated: number; unchanged: number };
  /** Of the source's users, those who are disabled, locked, expired or deleted there. */
  disabledUsers: number;
  clients: { added: number; unchanged: number };
  tokens: TokenSummary | undefined;
  /** Users' passwords and clients' secrets, by format. */
  hashes: Record<string, number>;
  /** Plain text and fast digests, which are wrapped in argon2id, and about how long that takes. */
  wrapping: { count: number; seconds: number };
  notes: string[];
}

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

/** Compares the source with what is here, and stages the difference. A dry run has no staging. */
class Run {
  readonly users = { added: 0, updated: 0, unchanged: 0 };
  readonly clients = { added: 0, unchanged: 0 };
  // Ids that follow each other keep the primary key's index from being rewritten all over.
  readonly #idPrefix = newId().slice(0, 28);

  constructor(
    private readonly audited: AuditedStore,
    private readonly passwords: Passwords,
    private readonly options: ImportOptions,
    private readonly findings: Findings,
    private readonly staging: Staging | undefined,
    private readonly tokens: TokenImport | undefined,
  ) {}

  /** In the order in which the changes are applied. */
  async takeAll(source: SourceUsers, clients: SourceClient[], batchSize: number): Promise<void> {
    const { db } = this.audited;
    if (clients.length > 0) noteOnAllClients(clients, await readClients(db), this.findings);
    for (let at = 0; at < clients.length; at += HASHING_BATCH)
      await this.#takeClients(clients.slice(at, at + HASHING_BATCH));
    for (const roles of source.roleBatches(BATCH))
      await this.staging?.add(
        [],
        roles.map((role) => ({ kind: 'role', ...role })),
      );
    let done = 0;
    for (const batch of source.userBatches(batchSize)) {
      await this.#takeUsers(batch);
      done += batch.length;
      this.options.onProgress(done, source.userCount);
    }
    this.findings.requireNoErrors();
    if (source.userCount > 0) await this.#takeMissingUsers(source);
    if (!this.tokens) return;
    const owners = new TokenOwners(db, source, this.options.tokens?.hasDirectory ?? false);
    await owners.loadClients(clients);
    await this.tokens.stage(db, owners, this.staging);
  }

  async #takeClients(batch: SourceClient[]): Promise<void> {
    const fresh: SourceClient[] = [];
    for (const client of batch) {
      const known = await findClient(this.audited.db, client.id);
      if (known) {
        this.findings.note(CLIENT_KEPT, client.id);
        await noteKnownClient(client, known, this.passwords, this.findings);
        continue;
      }
      fresh.push(client);
      if (!client.config.enabled)
        this.findings.noteEach('Clients that are marked deleted or disabled, and are disabled here', client.id);
    }
    this.clients.added += fresh.length;
    this.clients.unchanged += batch.length - fresh.length;
    const changeOf = async ({ id, secret, config }: SourceClient): Promise<StagedChange> => ({
      kind: 'client',
      id,
      secretHash: secret ? await this.passwords.adopt(secret) : null,
      config,
    });
    await this.staging?.add([], await Promise.all(fresh.map(changeOf)));
  }

  async #takeUsers(batch: SourceUser[]): Promise<void> {
    const [{ db }, keys] = [this.audited, batch.map((user) => user.nameKey)];
    const known = new Map((await findUsers(db, keys)).map((user) => [nameKey(user.username), user]));
    for (const user of await findRenamedUsers(db, keys)) known.set(user.importedAs ?? '', user);
    const outcomes = await Promise.all(
      batch.map((source) => {
        const user = known.get(source.nameKey);
        return user ? this.#takeKnownUser(source, user) : this.#takeNewUser(source);
      }),
    );
    const taken = outcomes.filter((outcome) => outcome !== undefined);
    await this.staging?.add(
      taken.filter((outcome) => 'username' in outcome),
      taken.filter((outcome) => 'kind' in outcome),
    );
  }

  async #takeMissingUsers(source: SourceUsers): Promise<void> {
    const { db } = this.audited;
    const { imports } = await readCounters(db);
    if (imports === 0) return;
    const { disablesMissing } = this.options;
    for await (const users of missingUsers(db, source, imports)) {
      for (const { username } of users)
        this.findings.noteEach(disablesMissing ? MISSING_DISABLED : MISSING_KEPT, username);
      const disabled = disablesMissing ? users : [];
      this.users.updated += disabled.length;
      // With nothing to add, this still renews the lease.
      await this.staging?.add(
        [],
        disabled.map(({ id, imported }) => ({ kind: 'user', id, difference: disabling(imported) })),
      );
    }
  }

  async #takeNewUser(source: SourceUser): Promise<User | undefined> {
    const id = this.#idPrefix + (this.users.added++).toString(16).padStart(8, '0');
    if (!this.staging) return undefined;
    const own = { id, importId: this.staging.importId, createdAtMs: this.audited.now() };
    return importedUser(source, this.options.bareHash, this.passwords, own);
  }

  async #takeKnownUser(source: SourceUser, known: User): Promise<StagedChange | undefined> {
    // A user who has been renamed is the source's user of their old name, and not the one of their new name.
    const isSamePerson = known.imported !== null && (known.importedAs ?? source.nameKey) === source.nameKey;
    if (known.importedAs === null && known.username !== source.username)
      this.findings.error(
        source.where,
        `${source.username} differs only in case or composition from ${known.username}, who is already here`,
      );
    else if (!isSamePerson) this.findings.note('Users who were already here and are left as they are', source.username);
    const difference = isSamePerson ? await catchUp(source, known, this.options.bareHash, this.passwords) : undefined;
    this.users[difference ? 'updated' : 'unchanged']++;
    return difference && { kind: 'user', id: known.id, difference };
  }

  async commit(staging: Staging): Promise<void> {
    const { users, clients, findings, options, tokens } = this;
    await staging.commit(
      { users, clients: clients.added, sessions: tokens?.summary.sessions.kept },
      {
        onProgress(position) {
          if (staging.changeCount > BATCH) options.onApplied(position, staging.changeCount);
        },
        onClientKept(id) {
          findings.note(CLIENT_KEPT, id);
          clients.added--;
          clients.unchanged++;
        },
      },
      (work) => tokens?.takeEffect(work, staging.importId),
    );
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
  const findings = new Findings();
  for (const note of options.notes) findings.note(note);
  const source = new SourceUsers();
  const tokens = options.tokens && new TokenImport(audited, options.tokens, findings);
  try {
    const clients = await readSourceClients(tables.clients, options.bareHash, findings);
    const hashes = await readUsers(tables, options.bareHash, findings, source);
    findings.requireNoErrors();
    await tokens?.read();
    for (const { secret } of clients) if (secret) hashes[secret.format] = (hashes[secret.format] ?? 0) + 1;
    const wrapping = await estimateWrapping(hashes, passwords);
    if (wrapping.count > 0) options.onEstimate(wrapping.count, wrapping.seconds);

    const staging = options.dryRun ? undefined : new Staging(audited);
    const run = new Run(audited, passwords, options, findings, staging, tokens);
    const takeAll = (): Promise<void> =>
      run.takeAll(source, clients, wrapping.count > source.userCount / 20 ? HASHING_BATCH : BATCH);
    if (staging) await staging.hold(() => takeAll().then(() => run.commit(staging)));
    else {
      if (await firstPendingChange(audited.db))
        findings.note('An earlier import is not wholly applied yet, so its changes are counted again');
      await takeAll();
    }
    if (staging && tokens) await deleteReplacedTokens(audited.db);
    const counts = { users: run.users, disabledUsers: source.disabledCount, clients: run.clients };
    return { dryRun: options.dryRun, ...counts, tokens: tokens?.summary, hashes, wrapping, notes: findings.notes };
  } finally {
    source.close();
    tokens?.close();
  }
}
