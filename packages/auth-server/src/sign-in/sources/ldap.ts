import { createHash } from 'node:crypto';
import { isIP } from 'node:net';
import { readNamedFile } from '@keyturn/service/settings/load';
import {
  Client,
  type Entry,
  InvalidCredentialsError,
  InvalidDNSyntaxError,
  NoSuchAttributeError,
  NoSuchObjectError,
} from 'ldapts';
import type { SignInResult, SignInSource } from '../../embedding.js';
import { nameKey } from '../../users/fields.js';
import type { LdapSettings } from '../settings.js';

const BAD_CREDENTIALS: SignInResult = { outcome: 'rejected', reason: 'bad-credentials' };
const UNKNOWN: SignInResult = { outcome: 'unknown-user' };

const hexEscape = (character: string): string => `\\${character.charCodeAt(0).toString(16).padStart(2, '0')}`;
/** RFC 4514 §2.4 */
const inDn = (value: string): string => value.replace(/[\0"#+,;<=>\\ ]/g, hexEscape);
/** RFC 4515 §3 */
const inFilter = (value: string): string => value.replace(/[\0()*\\]/g, hexEscape);
const filled = (pattern: string, ...values: string[]): string =>
  pattern.replace(/\{([01])\}/g, (_, index: string) => values[Number(index)] ?? '');

function rawValuesOf(entry: Entry, attribute: string): (string | Buffer)[] {
  const name = Object.keys(entry).find((key) => key.toLowerCase() === attribute.toLowerCase());
  return name ? [entry[name] ?? []].flat() : [];
}

const valuesOf = (entry: Entry, attribute: string): string[] => rawValuesOf(entry, attribute).map(String);

/**
 * How an administrator's "disabled" is written by OpenLDAP, Active Directory and 389 Directory Server. A lock-out after
 * wrong passwords is not among them, or any guesser could end the owner's sessions.
 */
const DISABLED_BY: Record<string, (value: string) => boolean> = {
  pwdAccountLockedTime: (value) => value === '000001010000Z',
  userAccountControl: (value) => (Number(value) & 2) !== 0,
  nsAccountLock: (value) => value.toLowerCase() === 'true',
};

/** The ids of 389 Directory Server, Active Directory, and RFC 4530. The first may be given an entryUUID later. */
const ID_ATTRIBUTES = ['nsUniqueId', 'objectGUID', 'entryUUID'];

/** It names its attribute, so that a value written into one cannot pass for another entry's id in another. */
function stableIdOf(entry: Entry, attributes: readonly string[]): string | undefined {
  return attributes.flatMap((attribute) =>
    rawValuesOf(entry, attribute).map(
      (id) => `${attribute.toLowerCase()}:${Buffer.isBuffer(id) ? id.toString('hex') : id}`,
    ),
  )[0];
}

export class LdapSource implements SignInSource {
  readonly name: string;
  readonly #nameAttribute: string;
  readonly #idAttributes: readonly string[];
  readonly #managerPassword: string | undefined;
  readonly #ca: Buffer | undefined;

  constructor(private readonly settings: LdapSettings) {
    const { name, userDn, userFilter, managerPassword, managerPasswordFile, caFile } = settings;
    this.name = name;
    this.#idAttributes = settings.idAttribute ? [settings.idAttribute] : ID_ATTRIBUTES;
    this.#nameAttribute = /([\w-]+)=\{0\}/.exec(userDn ?? userFilter)?.[1] ?? '';
    this.#managerPassword = managerPasswordFile
      ? readNamedFile(managerPasswordFile, 'managerPasswordFile')
          .toString()
          .replace(/\r?\n$/, '')
      : managerPassword;
    this.#ca = caFile ? readNamedFile(caFile, 'caFile') : undefined;
  }

  signIn(username: string, password: string): Promise<SignInResult> {
    // RFC 4513 §5.1.2: a bind with an empty password succeeds as anonymous.
    if (password === '') return Promise.resolve(BAD_CREDENTIALS);
    const { userDn, managerDn, passwordCompare } = this.settings;
    return this.#connected(async (client) => {
      // With a DN pattern and no manager, the user's own bind may be the only way to read the entry.
      const bindsFirst = userDn !== undefined && !managerDn && !passwordCompare;
      if (bindsFirst && !(await this.#proves(client, filled(userDn, inDn(username)), password))) return BAD_CREDENTIALS;
      const entry = await this.#find(client, username);
      if (!entry) return UNKNOWN;
      if (!bindsFirst) {
        if (!(await this.#proves(client, entry.dn, password))) return BAD_CREDENTIALS;
        await this.#bindManager(client);
      }
      return this.#resultFor(client, entry, username);
    });
  }

  lookUp(username: string): Promise<SignInResult> {
    return this.#connected(async (client) => {
      const entry = await this.#find(client, username);
      if (entry) return this.#resultFor(client, entry, username);
      // A directory that hides its entries says "no such object" too. That must not log everyone out.
      await this.#requireReadable(client);
      return UNKNOWN;
    });
  }

  /** Throws, with the reason, unless users can be looked up. */
  check(): Promise<void> {
    return this.#connected((client) => this.#requireReadable(client));
  }

  /** A connection of its own for each use, so there is none to go stale and no bind to leak into the next. */
  async #connected<Result>(work: (client: Client) => Promise<Result>): Promise<Result> {
    const { url, startTls, timeout } = this.settings;
    const host = new URL(url).hostname.replace(/^\[|\]$/g, '');
    const tlsOptions = { ca: this.#ca, host, servername: isIP(host) ? undefined : host };
    const client = new Client({
      url,
      timeout,
      connectTimeout: timeout,
      ...(url.startsWith('ldaps:') && { tlsOptions }),
    });
    let timer: NodeJS.Timeout | undefined;
    const deadline = new Promise<never>((_, reject) => {
      timer = setTimeout(() => reject(new Error('The directory did not answer in time')), timeout);
    });
    const run = async (): Promise<Result> => {
      if (startTls) await client.startTLS(tlsOptions);
      await this.#bindManager(client);
      return work(client);
    };
    try {
      return await Promise.race([run(), deadline]);
    } finally {
      clearTimeout(timer);
      client.unbind().catch(() => {});
    }
  }

  async #bindManager(client: Client): Promise<void> {
    if (this.settings.managerDn) await client.bind(this.settings.managerDn, this.#managerPassword);
  }

  async #proves(client: Client, dn: string, password: string): Promise<boolean> {
    try {
      if (this.settings.passwordCompare)
        return await client.compare(dn, 'userPassword', `{SHA}${createHash('sha1').update(password).digest('base64')}`);
      await client.bind(dn, password);
      return true;
    } catch (error) {
      if (
        [InvalidCredentialsError, InvalidDNSyntaxError, NoSuchAttributeError, NoSuchObjectError].some(
          (kind) => error instanceof kind,
        )
      )
        return false;
      throw error;
    }
  }

  async #search(client: Client, base: string, options: Parameters<Client['search']>[1]): Promise<Entry[]> {
    try {
      return (await client.search(base, options)).searchEntries;
    } catch (error) {
      if (error instanceof NoSuchObjectError || error instanceof InvalidDNSyntaxError) return [];
      throw error;
    }
  }

  /** A directory ignores extra spaces and more. Only the entry's own name counts, or one person could have many accounts. */
  #ownName(entry: Entry, username: string): string | undefined {
    return valuesOf(entry, this.#nameAttribute).find((name) => nameKey(name) === nameKey(username));
  }

  async #find(client: Client, username: string): Promise<Entry | undefined> {
    const { userDn, userBase = '', userFilter } = this.settings;
    const attributes = [this.#nameAttribute, 'mail', ...this.#idAttributes, ...Object.keys(DISABLED_BY)];
    const wanted = { attributes, explicitBufferAttributes: ['objectGUID'] };
    const entries = userDn
      ? await this.#search(client, filled(userDn, inDn(username)), { scope: 'base', ...wanted })
      : (await client.search(userBase, { filter: filled(userFilter, inFilter(username)), ...wanted })).searchEntries;
    const [entry] = entries;
    return entry && entries.length === 1 && this.#ownName(entry, username) ? entry : undefined;
  }

  async #requireReadable(client: Client): Promise<void> {
    const { userDn = '', userBase = userDn.slice(userDn.indexOf(',', userDn.indexOf('{0}')) + 1) } = this.settings;
    if ((await this.#search(client, userBase, { scope: 'base', attributes: ['1.1'] })).length === 0) {
      throw new Error(`${userBase} does not exist or cannot be read; check it, or set managerDn and managerPassword`);
    }
  }

  async #resultFor(client: Client, entry: Entry, given: string): Promise<SignInResult> {
    if (Object.entries(DISABLED_BY).some(([attribute, holds]) => valuesOf(entry, attribute).some(holds)))
      return { outcome: 'rejected', reason: 'disabled' };
    const { groupBase, groupFilter, groupAttribute, rolePrefix, defaultAuthorities } = this.settings;
    const username = this.#ownName(entry, given) ?? given;
    const filter = filled(groupFilter, inFilter(entry.dn), inFilter(username));
    const groups = groupBase
      ? (await client.search(groupBase, { filter, attributes: [groupAttribute] })).searchEntries
      : [];
    const authorities = groups
      .flatMap((group) => valuesOf(group, groupAttribute).slice(0, 1))
      .map((name) => rolePrefix + name.toUpperCase());
    return {
      outcome: 'accepted',
      identity: {
        stableId: stableIdOf(entry, this.#idAttributes),
        username,
        email: valuesOf(entry, 'mail')[0],
        emailVerified: this.settings.trustEmail,
        authorities: authorities.sort(),
        fallbackAuthorities: defaultAuthorities,
      },
    };
  }
}
