import { createHash } from 'node:crypto';
import { invalid, messageOf } from '@keyturn/service/problem';
import { readNamedFile } from '@keyturn/service/settings/load';
import {
  type Client,
  type Entry,
  FilterParser,
  InvalidCredentialsError,
  InvalidDNSyntaxError,
  NoSuchAttributeError,
  NoSuchObjectError,
  type SearchOptions,
  SizeLimitExceededError,
} from 'ldapts';
import { nameKey } from '../../storage/name-key.js';
import { authorityChooser } from '../authorities.js';
import type { LdapSettings } from '../settings.js';
import { Directory, type DirectoryResult, type Person, type PersonNames, SourceRefusal } from './directory.js';
import {
  BAD_CREDENTIALS,
  DISABLED,
  expiryMsOf,
  ID_ATTRIBUTES,
  isDisabled,
  type Rejection,
  rejectionOfBind,
  STATE_ATTRIBUTES,
  stableIdOf,
} from './ldap/account-state.js';
import { connected } from './ldap/connection.js';
import { GroupSearch } from './ldap/groups.js';
import { looseKey, Naming } from './ldap/naming.js';
import { filled, inDn, tidied, valuesOf } from './ldap/syntax.js';

const UNKNOWN: DirectoryResult = { outcome: 'unknown-user' };

const isOneOf = (error: unknown, kinds: readonly (new () => Error)[]): boolean =>
  kinds.some((kind) => error instanceof kind);

async function entriesAt(client: Client, dn: string, options: SearchOptions): Promise<Entry[]> {
  try {
    return (await client.search(dn, { ...options, scope: 'base' })).searchEntries;
  } catch (error) {
    if (isOneOf(error, [NoSuchObjectError, InvalidDNSyntaxError])) return [];
    throw error;
  }
}

function requireFilter(setting: string, filter: string | undefined): void {
  try {
    if (filter) FilterParser.parseString(tidied(filter));
  } catch (error) {
    throw invalid(`${setting} under signIn is not an LDAP filter: ${messageOf(error)}`);
  }
}

export class LdapSource extends Directory {
  readonly name: string;
  readonly hasAliases: boolean;
  /** Absent for Active Directory with no manager, where nothing can be read without a user's password. */
  readonly lookUp?: (username: string, stableId?: string) => Promise<DirectoryResult>;
  readonly #naming: Naming;
  readonly #choose: (authorities: readonly string[]) => readonly string[];
  /** With a pattern and no manager, the user's own bind may be the only way to read the entry. */
  readonly #bindsFirst: boolean;
  readonly #idAttributes: readonly string[];
  readonly #managerPassword: string | undefined;
  readonly #ca: Buffer | undefined;

  constructor(private readonly settings: LdapSettings) {
    super();
    const { userDn, bindName, managerDn, managerPassword, managerPasswordFile, caFile } = settings;
    if (!userDn) requireFilter('userFilter', settings.userFilter);
    requireFilter('groupFilter', settings.groupFilter);
    this.name = settings.name;
    this.#naming = new Naming(settings);
    this.hasAliases = this.#naming.hasAliases;
    this.#choose = authorityChooser(settings.onlyAuthorities);
    this.#bindsFirst = (userDn ?? bindName) !== undefined && !managerDn && !settings.passwordCompare;
    this.#idAttributes = settings.idAttribute ? [settings.idAttribute] : ID_ATTRIBUTES;
    this.#managerPassword = managerPasswordFile
      ? readNamedFile(managerPasswordFile, 'managerPasswordFile')
          .toString()
          .replace(/\r?\n$/, '')
      : managerPassword;
    this.#ca = caFile ? readNamedFile(caFile, 'caFile') : undefined;
    if (managerDn || !bindName) this.lookUp = (username, stableId) => this.#lookUp(username, stableId);
  }

  signIn(username: string, password: string, stableId?: string): Promise<DirectoryResult> {
    // RFC 4513 §5.1.2: a bind with an empty password succeeds as anonymous.
    if (password === '') return Promise.resolve(BAD_CREDENTIALS);
    const { userDn } = this.settings;
    return this.#connected(async (client) => {
      if (this.#bindsFirst) {
        const bindName = userDn ? filled(userDn, inDn(username)) : this.#naming.full(username);
        const rejection = await this.#tryPassword(client, bindName, password);
        if (rejection) return rejection;
      }
      const entry = await this.#find(client, username, 'sign-in', stableId);
      if (!entry) return UNKNOWN;
      // A domain's bind does not say whose it was, and the search may have found someone else by the same name.
      if (!(this.#bindsFirst && userDn)) {
        const rejection = await this.#tryPassword(client, entry.dn, password);
        if (rejection) return rejection;
        await this.#bindManager(client);
      }
      return this.#resultFor(client, entry, username);
    });
  }

  async whose(username: string): Promise<Person | undefined> {
    // A DN has no aliases.
    if (this.settings.userDn) return undefined;
    if (this.#bindsFirst) {
      const name = this.#naming.short(username);
      return name === username ? undefined : { stableId: undefined, ownNames: [name], otherNames: [], allNames: [] };
    }
    return this.#connected(async (client) => {
      const entry = await this.#find(client, username, 'sign-in');
      return entry && { stableId: this.#idOf(entry), ...(await this.#namesOf(client, entry, username)) };
    });
  }

  plainForm(username: string): string | undefined {
    if (!this.#bindsFirst) return undefined;
    return looseKey(this.settings.bindName ? username.replace(/^.*\\|@[^@]*$/g, '') : username);
  }

  /** Throws, with the reason, unless users can be looked up. Where they cannot be, the server need only answer. */
  check(): Promise<void> {
    return this.#connected((client) => this.#requireReadable(client, this.lookUp ? this.#base() : ''));
  }

  #lookUp(username: string, stableId: string | undefined): Promise<DirectoryResult> {
    return this.#connected(async (client) => {
      const entry = await this.#find(client, username, 'account', stableId);
      if (entry) return this.#resultFor(client, entry, username);
      // A directory that hides its entries says "no such object" too. That must not log everyone out.
      await this.#requireReadable(client, this.#base());
      return UNKNOWN;
    });
  }

  #connected<Result>(work: (client: Client) => Promise<Result>): Promise<Result> {
    return connected(this.settings, this.#ca, async (client) => {
      await this.#bindManager(client);
      return work(client);
    });
  }

  async #bindManager(client: Client): Promise<void> {
    if (this.settings.managerDn) await client.bind(this.settings.managerDn, this.#managerPassword);
  }

  /** Nothing if the password is right. */
  async #tryPassword(client: Client, dn: string, password: string): Promise<Rejection | undefined> {
    try {
      if (this.settings.passwordCompare) {
        const hash = `{SHA}${createHash('sha1').update(password).digest('base64')}`;
        return (await client.compare(dn, 'userPassword', hash)) ? undefined : BAD_CREDENTIALS;
      }
      await client.bind(dn, password);
      return undefined;
    } catch (error) {
      if (error instanceof InvalidCredentialsError) return rejectionOfBind(error);
      if (isOneOf(error, [InvalidDNSyntaxError, NoSuchAttributeError, NoSuchObjectError])) return BAD_CREDENTIALS;
      throw error;
    }
  }

  #idOf(entry: Entry): string | undefined {
    return stableIdOf(entry, this.#idAttributes);
  }

  #base(): string {
    const { userDn = '', userBase = userDn.slice(userDn.indexOf(',', userDn.indexOf('{0}')) + 1) } = this.settings;
    return userBase;
  }

  async #requireReadable(client: Client, base: string): Promise<void> {
    if ((await entriesAt(client, base, { attributes: ['1.1'] })).length === 0)
      throw new Error(`${base} does not exist or cannot be read; check it, or set managerDn and managerPassword`);
  }

  /** The entries with the best claim to the name. */
  async #holders(client: Client, name: string, use: 'sign-in' | 'account'): Promise<Entry[]> {
    const { userDn } = this.settings;
    const attributes = [...this.#naming.attributes, 'mail', 'objectGUID', ...this.#idAttributes, ...STATE_ATTRIBUTES];
    const wanted = { attributes: [...new Set(attributes)], explicitBufferAttributes: ['objectGUID'] };
    if (userDn) return this.#naming.holders(await entriesAt(client, filled(userDn, inDn(name)), wanted), name);
    try {
      const filter = this.#naming.filterFor(name, use);
      return this.#naming.holders((await client.search(this.#base(), { filter, ...wanted })).searchEntries, name);
    } catch (error) {
      // So many entries match that the name is nobody's.
      if (error instanceof SizeLimitExceededError) return [];
      throw error;
    }
  }

  async #find(client: Client, name: string, use: 'sign-in' | 'account', id?: string): Promise<Entry | undefined> {
    const holders = await this.#holders(client, name, use);
    return holders.length === 1 ? holders[0] : holders.find((entry) => id && this.#idOf(entry) === id);
  }

  /** An entry can claim any name. Only one that leads back to it may name an account or be a member of a group. */
  async #namesOf(client: Client, entry: Entry, given: string): Promise<PersonNames> {
    const { ownNames, otherNames, allNames } = this.#naming.claimedBy(entry);
    const proved = new Set<string>();
    for (const name of [...ownNames, ...otherNames]) {
      const isGiven = nameKey(name) === nameKey(given);
      if (isGiven || (await this.#find(client, name, 'account'))?.dn === entry.dn) proved.add(name);
    }
    const isProved = (name: string): boolean => proved.has(name);
    return {
      ownNames: ownNames.filter(isProved),
      otherNames: otherNames.filter(isProved),
      // A DN pattern finds an entry by one name, however many it lists.
      allNames: this.settings.userDn ? [...proved] : allNames,
    };
  }

  async #resultFor(client: Client, entry: Entry, given: string): Promise<DirectoryResult> {
    if (isDisabled(entry)) return DISABLED;
    const { groupBase, rolePrefix, roleUpperCase, trustEmail, defaultAuthorities } = this.settings;
    const names = await this.#namesOf(client, entry, given);
    const memberNames = names.ownNames.length > 0 ? names.ownNames : names.otherNames.slice(0, 1);
    if (memberNames.length === 0) {
      throw new SourceRefusal(
        'invalid_request',
        "The user's entry has no name that leads to it alone; give it one, or set usernameAttribute under signIn",
      );
    }
    const groups = groupBase
      ? await new GroupSearch(client, groupBase, this.settings).namesFor(entry, memberNames)
      : [];
    const authorities = groups.map((name) => rolePrefix + (roleUpperCase ? name.toUpperCase() : name));
    return {
      outcome: 'accepted',
      identity: {
        stableId: this.#idOf(entry),
        names,
        expiresAtMs: expiryMsOf(entry),
        email: valuesOf(entry, 'mail')[0],
        emailVerified: trustEmail,
        authorities: this.#choose(authorities.sort()),
        fallbackAuthorities: defaultAuthorities,
      },
    };
  }
}
