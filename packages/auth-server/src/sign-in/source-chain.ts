import { invalid, Problem } from '@keyturn/service/problem';
import type { SignInResult } from '../embedding.js';
import { isImportedHash, type Passwords } from '../passwords/passwords.js';
import { change } from '../storage/change.js';
import { nameKey } from '../storage/name-key.js';
import type { Store } from '../storage/store.js';
import { username as validName } from '../users/fields.js';
import type { SourceIdentity } from '../users/identities.js';
import { hasLostName, noteLeftSource, userOfIdentity } from '../users/identities.js';
import { findUser, findUserById, findUserByStableId, untiedUserIds } from '../users/queries.js';
import { DATABASE_SOURCE, type User } from '../users/user.js';
import { accountName, isAmong } from './account-name.js';
import { type Route, routeOf, sourceDown } from './route.js';
import { type CheckedIdentity, isUpToDate, sourceIdentity, withoutTakenAddress } from './source-identity.js';
import type { ChainLink, OutsideSource } from './sources/configured.js';
import {
  Directory,
  type DirectoryIdentity,
  type DirectoryResult,
  type PersonNames,
  SourceRefusal,
} from './sources/directory.js';

export type SourceVerdict = { outcome: 'accepted'; user: User } | Extract<SignInResult, { outcome: 'rejected' }>;
/** No verdict: a source is down, or threw a `SourceRefusal`. `wasRefused`: an earlier source had already said no, which an outage must not hide from the throttle. */
export type SourceOutage = { outcome: 'outage'; problem: Problem; wasRefused: boolean };

const BAD_CREDENTIALS: SourceVerdict = { outcome: 'rejected', reason: 'bad-credentials' };
const DISABLED: SourceVerdict = { outcome: 'rejected', reason: 'disabled' };

const admitted = (user: User): SourceVerdict => (user.enabled ? { outcome: 'accepted', user } : DISABLED);

const failureOf = (source: OutsideSource, cause: unknown): Problem =>
  cause instanceof SourceRefusal ? cause : sourceDown(source, cause);

const accountInDoubt = ({ name }: OutsideSource): SourceRefusal =>
  new SourceRefusal(
    'invalid_request',
    `An account under one of the user's aliases may be theirs or someone else's; an administrator must run: keyturn users tie ${name}`,
  );

const signInAt = (source: OutsideSource, name: string, password: string, known?: User): Promise<DirectoryResult> =>
  source instanceof Directory
    ? source.signIn(name, password, known?.stableId ?? undefined)
    : source.signIn(name, password);

async function lookUpAt(source: OutsideSource, name: string, known?: User): Promise<DirectoryResult> {
  const result =
    source instanceof Directory ? source.lookUp?.(name, known?.stableId ?? undefined) : source.lookUp?.(name);
  return (await result) ?? { outcome: 'unknown-user' };
}

const MAX_NOTED_AUTHORITIES = 1000;
const MAX_NOTED_LENGTH = 200;

/** Decides which source a name belongs to, and asks it. */
export class SourceChain {
  readonly hasDirectories: boolean;
  readonly #outside: OutsideSource[];
  /** The unusable authorities that this server has written to the audit log. */
  readonly #noted = new Set<string>();
  /** By name: the uptime at which each source last answered this server. */
  readonly #answeredAtMs = new Map<string, number>();

  constructor(
    private readonly store: Store,
    private readonly passwords: Passwords,
    private readonly links: readonly ChainLink[],
  ) {
    this.#outside = links.filter((link) => link !== DATABASE_SOURCE);
    this.hasDirectories = this.#outside.some((source) => source instanceof Directory);
  }

  /** A server may lack a source for a moment, while a change of settings rolls out. That must end no session. */
  #linkOf({ source }: User): ChainLink {
    const found = this.links.find((link) => (link === DATABASE_SOURCE ? link : link.name) === source);
    if (!found) throw sourceDown({ name: source }, new Error("It is not in this server's signIn setting"));
    return found;
  }

  /** For a name that no user has. */
  route(username: string): Promise<Route> {
    return routeOf(this.store.db, validName.safeParse(username).success ? this.#outside : [], username);
  }

  /**
   * `known` is the user of this name, if there is one. Their password is shown to their own source alone, and so is one
   * that comes with their alias. `route` saves finding that again.
   */
  async check(
    username: string,
    password: string,
    known: User | undefined,
    route?: Route,
  ): Promise<SourceVerdict | SourceOutage> {
    const own = known && this.#linkOf(known);
    if (known && own === DATABASE_SOURCE) return this.#checkStored(known, password);
    const isAskable = password !== '' && validName.safeParse(username).success;
    const { sources, outage, user }: Omit<Route, 'countedAs'> = known
      ? { sources: this.#outside.filter((source) => source === own), user: known }
      : (route ?? (await this.route(username)));
    let wasRefused = false;
    try {
      for (const source of isAskable ? sources : []) {
        const name = known?.username ?? username;
        const verdict = await this.#ask(source, name, known, async () => {
          const result = await signInAt(source, name, password, known);
          if (user?.stableId && result.outcome === 'accepted' && !result.identity.stableId)
            throw new Error('It no longer gives the stable id that it gave for this user before');
          return result;
        });
        if (verdict && (verdict.outcome === 'accepted' || verdict.reason !== 'bad-credentials')) return verdict;
        wasRefused ||= verdict !== undefined;
      }
      if (outage) throw outage;
      // A name that is not in the database costs what a wrong password there costs.
      if (this.links.includes(DATABASE_SOURCE)) await this.passwords.verify(undefined, password);
      return BAD_CREDENTIALS;
    } catch (error) {
      if (error instanceof Problem) return { outcome: 'outage', problem: error, wasRefused };
      throw error;
    }
  }

  /** The user as their source has them now. Throws when it is down. */
  async reload(user: User): Promise<SourceVerdict> {
    if (!user.enabled) return DISABLED;
    const link = this.#linkOf(user);
    if (link === DATABASE_SOURCE || !link.lookUp) return admitted(user);
    const verdict = await this.#lookUp(link, user.username, user);
    const isSomeoneElse = verdict?.outcome === 'accepted' && verdict.user.id !== user.id;
    return !verdict || isSomeoneElse ? BAD_CREDENTIALS : verdict;
  }

  /** Whether `reload` would learn that the user's source has disabled or removed them. */
  canReload(user: User): boolean {
    const link = this.#linkOf(user);
    return link === DATABASE_SOURCE || link.lookUp !== undefined;
  }

  /** A refresh needs this user's source, which has not answered since that uptime. */
  isSilentSince({ source }: User, uptimeMs: number): boolean {
    const link = this.#outside.find(({ name }) => name === source);
    return link?.lookUp !== undefined && (this.#answeredAtMs.get(source) ?? 0) <= uptimeMs;
  }

  /** Finds a user with no password, for one who signed in elsewhere before Keyturn knew them. */
  async resolve(username: string): Promise<User | undefined> {
    const known = await findUser(this.store.db, username);
    if (known || !validName.safeParse(username).success) return known;
    const { sources, outage, user } = await this.route(username);
    for (const source of sources) {
      if (user && !source.lookUp) return user;
      const verdict = await this.#lookUp(source, username, undefined);
      if (verdict) return verdict.outcome === 'accepted' ? verdict.user : undefined;
    }
    if (outage) throw outage;
    return undefined;
  }

  /** Asks the source for the id of each of its users who has none. Returns the names of those who got none. */
  async tieUsers(name: string): Promise<{ tied: number; notTied: string[] }> {
    const source = this.#outside.find((found) => found.name === name);
    if (!source?.lookUp) throw invalid(`signIn has no source named ${name} in which a command can look users up`);
    const { db } = this.store;
    const result = { tied: 0, notTied: [] as string[] };
    for (const id of await untiedUserIds(db, name)) {
      const user = await findUserById(db, id);
      if (!user) continue;
      await this.#lookUp(source, user.username, user, { isTying: true }).catch((error: unknown) => {
        if (!(error instanceof SourceRefusal)) throw error;
      });
      if ((await findUserById(db, id))?.stableId) result.tied++;
      else result.notTied.push(user.username);
    }
    return result;
  }

  async #lookUp(
    source: OutsideSource,
    username: string,
    known: User | undefined,
    options?: { isTying: boolean },
  ): Promise<SourceVerdict | undefined> {
    const verdict = await this.#ask(source, username, known, () => lookUpAt(source, username, known), options);
    const isSomeoneElse = verdict?.outcome === 'accepted' && verdict.user.id !== known?.id;
    if (known && (!verdict || isSomeoneElse)) await noteLeftSource(this.store.db, known);
    return verdict;
  }

  async #checkStored(user: User, password: string): Promise<SourceVerdict> {
    const { id, passwordHash } = user;
    if (!(await this.passwords.verify(passwordHash, password)) || password === '') return BAD_CREDENTIALS;
    if (passwordHash && isImportedHash(passwordHash)) {
      await this.store
        .db('users')
        .where({ id, passwordHash })
        .update({ passwordHash: await this.passwords.hash(password) });
    }
    return admitted(user);
  }

  async #ask(
    source: OutsideSource,
    username: string,
    known: User | undefined,
    ask: () => Promise<DirectoryResult>,
    { isTying = false } = {},
  ): Promise<SourceVerdict | undefined> {
    let identity: CheckedIdentity;
    let told: DirectoryIdentity;
    try {
      const result = await ask();
      this.#answeredAtMs.set(source.name, this.store.clock.uptimeMs());
      if (result.outcome !== 'accepted') return result.outcome === 'rejected' ? result : undefined;
      identity = sourceIdentity(source.name, username, result.identity);
      told = source instanceof Directory ? result.identity : {};
    } catch (cause) {
      throw failureOf(source, cause);
    }
    const { names, expiresAtMs } = told;
    if (expiresAtMs !== undefined && expiresAtMs <= this.store.now()) {
      this.store.clock.requireSurelyPast(expiresAtMs);
      return DISABLED;
    }
    if (names) {
      const person = { ...names, stableId: identity.stableId };
      const { name, isInDoubt } = await accountName(this.store.db, source.name, person, known);
      if (isInDoubt && !isTying) throw accountInDoubt(source);
      if (!name) return BAD_CREDENTIALS;
      identity = { ...identity, username: name };
    }
    await this.#noteUnusable(identity);
    const stored = known ?? (names && (await findUser(this.store.db, identity.username)));
    identity = await withoutTakenAddress(this.store.db, identity, stored);
    if (stored?.source === source.name && isUpToDate(stored, identity)) return admitted(stored);
    const hasSeveralNames = await this.#hasSeveralNames(source, identity, names);
    return change({ ...this.store, actor: `source:${source.name}` }, async (work) => {
      const wasRemoved = known && !(await findUserById(work.db, known.id));
      const user = wasRemoved ? undefined : await userOfIdentity(work, identity, hasSeveralNames);
      return user ? admitted(user) : BAD_CREDENTIALS;
    });
  }

  async #noteUnusable({ source, username, unusable }: CheckedIdentity): Promise<void> {
    for (const name of unusable) {
      const authority = name.slice(0, MAX_NOTED_LENGTH);
      const key = `${source} ${authority}`;
      if (this.#noted.has(key) || this.#noted.size >= MAX_NOTED_AUTHORITIES) continue;
      await change({ ...this.store, actor: `source:${source}` }, ({ audit }) =>
        audit('user.authority-left-out', username, { authority }),
      );
      this.#noted.add(key);
    }
  }

  /** Tells a second name of one person from a change of their name. A source that cannot be asked renames nobody. */
  async #hasSeveralNames(
    source: OutsideSource,
    { username, stableId }: SourceIdentity,
    names: PersonNames | undefined,
  ): Promise<boolean> {
    const owner = stableId && (await findUserByStableId(this.store.db, source.name, stableId));
    if (!owner || nameKey(owner.username) === nameKey(username)) return false;
    if (names) return isAmong(names.allNames, owner.username);
    if (!source.lookUp) return !hasLostName(owner);
    try {
      const result = await source.lookUp(owner.username);
      return result.outcome === 'accepted' && result.identity.stableId === stableId;
    } catch (cause) {
      throw sourceDown(source, cause);
    }
  }
}
