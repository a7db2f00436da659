import { Problem, unavailable } from '@keyturn/service/problem';
import { parsed } from '@keyturn/service/validate';
import { z } from 'zod';
import type { Identity, SignInResult, SignInSource } from '../embedding.js';
import { isImportedHash, type Passwords } from '../passwords/passwords.js';
import { type AuditedStore, change } from '../storage/change.js';
import type { Store } from '../storage/store.js';
import { insertUser, patchUser } from '../users/changes.js';
import { authorityList, email, nameKey, username as validName } from '../users/fields.js';
import { findUser } from '../users/queries.js';
import { DATABASE_SOURCE, type User } from '../users/user.js';
import type { ChainLink } from './sources/configured.js';

const MAX_ATTRIBUTE_BYTES = 2048;

const profileSchema = z.object({
  authorities: authorityList.optional(),
  fallbackAuthorities: authorityList.optional(),
  attributes: z
    .record(z.string(), z.unknown())
    .refine(
      (value) => Buffer.byteLength(JSON.stringify(value)) <= MAX_ATTRIBUTE_BYTES,
      `are larger than ${MAX_ATTRIBUTE_BYTES} bytes`,
    )
    .optional(),
});

export type SourceVerdict = { outcome: 'accepted'; user: User } | Extract<SignInResult, { outcome: 'rejected' }>;
/** `wasRefused`: an earlier source had already said no, which an outage must not hide from the throttle. */
export type SourceOutage = { outcome: 'outage'; problem: Problem; wasRefused: boolean };

const BAD_CREDENTIALS: SourceVerdict = { outcome: 'rejected', reason: 'bad-credentials' };
const DISABLED: SourceVerdict = { outcome: 'rejected', reason: 'disabled' };

const admitted = (user: User): SourceVerdict => (user.enabled ? { outcome: 'accepted', user } : DISABLED);

/** Decides which source a name belongs to, and asks it. */
export class SourceChain {
  readonly #outside: SignInSource[];

  constructor(
    private readonly store: Store,
    private readonly passwords: Passwords,
    private readonly links: readonly ChainLink[],
  ) {
    this.#outside = links.filter((link) => link !== DATABASE_SOURCE);
  }

  #linkOf({ source }: User): ChainLink | undefined {
    return this.links.find((link) => (link === DATABASE_SOURCE ? link : link.name) === source);
  }

  /** `known` is the user of this name, if there is one. Their password is shown to their own source alone. */
  async check(username: string, password: string, known: User | undefined): Promise<SourceVerdict | SourceOutage> {
    const own = known && this.#linkOf(known);
    if (known && own === DATABASE_SOURCE) return this.#checkStored(known, password);
    const isAskable = password !== '' && validName.safeParse(username).success;
    const sources = known ? this.#outside.filter((source) => source === own) : this.#outside;
    let wasRefused = false;
    try {
      for (const source of isAskable ? sources : []) {
        const name = known?.username ?? username;
        const checked = await this.#ask(source, name, known, () => source.signIn(name, password));
        if (checked && (checked.outcome === 'accepted' || checked.reason !== 'bad-credentials')) return checked;
        wasRefused ||= checked !== undefined;
      }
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
    const link = this.#linkOf(user);
    if (!link || !user.enabled) return DISABLED;
    return link === DATABASE_SOURCE || !link.lookUp
      ? admitted(user)
      : ((await this.#lookUp(link, user.username, user)) ?? BAD_CREDENTIALS);
  }

  /** Finds a user with no password, for one who signed in elsewhere before Keyturn knew them. */
  async resolve(username: string): Promise<User | undefined> {
    const known = await findUser(this.store.db, username);
    if (known || !validName.safeParse(username).success) return known;
    for (const source of this.#outside) {
      const checked = await this.#lookUp(source, username, undefined);
      if (checked) return checked.outcome === 'accepted' ? checked.user : undefined;
    }
    return undefined;
  }

  #lookUp(source: SignInSource, username: string, known: User | undefined): Promise<SourceVerdict | undefined> {
    return this.#ask(
      source,
      username,
      known,
      async () => (await source.lookUp?.(username)) ?? { outcome: 'unknown-user' },
    );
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
    source: SignInSource,
    username: string,
    known: User | undefined,
    ask: () => Promise<SignInResult>,
  ): Promise<SourceVerdict | undefined> {
    let identity: Identity;
    let profile: string;
    try {
      const result = await ask();
      if (result.outcome !== 'accepted') return result.outcome === 'rejected' ? result : undefined;
      identity = result.identity;
      profile = JSON.stringify(parsed(profileSchema, identity));
    } catch (cause) {
      throw unavailable(`The sign-in source ${source.name} is unavailable`, cause);
    }
    const fields = { profile, ...(email.safeParse(identity.email).success && { email: identity.email }) };
    if (known?.profile === profile && known.email === (fields.email ?? known.email)) return admitted(known);
    const spelling =
      identity.username && nameKey(identity.username) === nameKey(username) ? identity.username : username;
    const audited: AuditedStore = { ...this.store, actor: `source:${source.name}` };
    return change(audited, async (work) => {
      const current = await findUser(work.db, username);
      if (!current)
        return known
          ? BAD_CREDENTIALS
          : admitted(await insertUser(work, { username: spelling, source: source.name, ...fields }));
      // The name was taken while the source was being asked.
      if (current.source !== source.name) return BAD_CREDENTIALS;
      return admitted(await patchUser(work, current, 'user.synchronized', fields));
    });
  }
}
