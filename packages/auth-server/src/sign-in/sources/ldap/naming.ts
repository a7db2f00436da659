import type { Entry } from 'ldapts';
import { nameKey } from '../../../storage/name-key.js';
import { email, username as validName } from '../../../users/fields.js';
import type { LdapSettings } from '../../settings.js';
import type { PersonNames } from '../directory.js';
import { anyOf, filled, inFilter, tidied, valuesOf } from './syntax.js';

/** Where an entry keeps a name: `userPrincipalName={0}@example.org` is an attribute and a suffix. */
interface NameField {
  attribute: string;
  prefix: string;
  suffix: string;
}

const fieldOf = (attribute: string, prefix = '', suffix = ''): NameField => ({
  attribute: attribute.toLowerCase(),
  prefix,
  suffix,
});

const LOGIN_ATTRIBUTES = ['samaccountname', 'uid'];
/** For a filter that shows no attribute to read a name from, such as `(anr={0})` or `(cn=*{0}*)`. */
const USUAL_FIELDS = [...LOGIN_ATTRIBUTES, 'cn'].map((attribute) => fieldOf(attribute));
const DOMAIN_FILTER = '(&(objectClass=user)(|(sAMAccountName={0})(userPrincipalName={0})))';

const FIELD_IN_FILTER = /(?<!\(!)\(([\w-]+)(?::[\w.:-]*)?=([^()*]*)\{0\}([^()*]*)\)/g;
const FIELD_IN_DN = /([\w-]+)=([^,+=]*)\{0\}([^,+]*)/g;
const COMPARISON_WITH_NAME = /(?<!\(!)\([^()]*\{0\}[^()]*\)/g;

/** The name that an administrator gives comes first, and the address, which its owner may edit, last. */
const precedence = ({ attribute }: NameField): number =>
  LOGIN_ATTRIBUTES.includes(attribute) ? 0 : attribute === 'mail' ? 2 : 1;

/** What is left of a name when all that a directory may ignore is taken out (RFC 4518 §2). */
export const looseKey = (name: string): string =>
  nameKey(name.normalize('NFKC'))
    .replace(/\p{Default_Ignorable_Code_Point}/gu, '')
    .replace(/\s+/g, ' ')
    .trim();

/** The text between the two, or nothing if it does not have them. */
function between(prefix: string, text: string, suffix: string): string | undefined {
  const inner = text.slice(prefix.length, text.length - suffix.length);
  return inner && nameKey(prefix + inner + suffix) === nameKey(text) ? inner : undefined;
}

/** Which entry a name means, and what an entry's names are. */
export class Naming {
  readonly attributes: readonly string[];
  readonly hasAliases: boolean;
  readonly #filter: string;
  /** The first names accounts. */
  readonly #fields: readonly NameField[];
  /** Accounts were once named by whichever field came first, and keep those names. */
  readonly #firstWritten: NameField | undefined;
  /** Also finds an account's name where the filter does not take it. */
  readonly #accountFilter: string;
  /** What an Active Directory bind puts before and after a name. */
  readonly #domain: readonly [string, string];

  constructor({ userDn, bindName, userFilter, usernameAttribute }: LdapSettings) {
    const [before = '', after = ''] = bindName?.split('{0}') ?? [];
    this.#domain = [before, after];
    this.#filter = tidied(userFilter ?? (bindName ? DOMAIN_FILTER : '(uid={0})'));
    const matches = userDn ? userDn.matchAll(FIELD_IN_DN) : this.#filter.matchAll(FIELD_IN_FILTER);
    const written = [...matches].map(([, attribute = '', prefix, suffix]) => fieldOf(attribute, prefix, suffix));
    const chosen = usernameAttribute?.toLowerCase();
    const own = chosen && (written.find(({ attribute }) => attribute === chosen) ?? fieldOf(chosen));
    this.#fields = [...new Set([...(own ? [own] : []), ...written.toSorted((a, b) => precedence(a) - precedence(b))])];
    this.#firstWritten = written[0];
    this.hasAliases = this.#fields.length !== 1;
    this.attributes = [...new Set([...this.#fields, ...USUAL_FIELDS].map(({ attribute }) => attribute))];

    const unwritten = this.#fields.length > 0 ? this.#fields.filter((field) => !written.includes(field)) : USUAL_FIELDS;
    // The filter's other conditions, such as a group that users must be in, still hold.
    const byField = ({ attribute }: NameField): string =>
      this.#filter.replace(COMPARISON_WITH_NAME, `(${attribute}={0})`);
    this.#accountFilter = anyOf([this.#filter, ...unwritten.map(byField)]);
  }

  /** `ada`, for `ada@example.org` in that domain. */
  short(name: string): string {
    return between(this.#domain[0], name, this.#domain[1]) ?? name;
  }

  /** A name that has a domain is taken as it is, since one forest can have several. */
  full(name: string): string {
    const [before, after] = this.#domain;
    return name.includes('@') ? name : before + this.short(name) + after;
  }

  #forms(name: string): string[] {
    return [...new Set([this.short(name), this.full(name)])];
  }

  filterFor(name: string, use: 'sign-in' | 'account'): string {
    const filter = use === 'sign-in' ? this.#filter : this.#accountFilter;
    return anyOf(this.#forms(name).map((form) => filled(filter, inFilter(form))));
  }

  #fieldsOf(entry: Entry): readonly NameField[] {
    return this.#fields.some(({ attribute }) => valuesOf(entry, attribute).length > 0) ? this.#fields : USUAL_FIELDS;
  }

  #values(entry: Entry, { attribute, prefix, suffix }: NameField): string[] {
    return valuesOf(entry, attribute).flatMap((value) => between(prefix, value, suffix) ?? []);
  }

  /** As an alias, `mail` counts only where it is an address: its owner could write anyone's name there. */
  #names(entry: Entry, field: NameField): string[] {
    const rule = field.attribute === 'mail' && field !== this.#fields[0] ? email : validName;
    return this.#values(entry, field).filter((name) => rule.safeParse(field.prefix + name + field.suffix).success);
  }

  /** Lower is better. Nothing for a mere respelling, such as one with more spaces, which is not the entry's name. */
  #claim(entry: Entry, name: string): number | undefined {
    const has = (names: readonly string[], key: (name: string) => string): boolean =>
      this.#forms(name).some((form) => names.map(key).includes(key(form)));
    const fields = this.#fieldsOf(entry);
    const index = fields.findIndex((field) => has(this.#names(entry, field), nameKey));
    if (index >= 0) return index + (fields === this.#fields ? 0 : this.#fields.length);
    const values = fields.flatMap((field) => this.#values(entry, field));
    return has(values, looseKey) ? undefined : Number.POSITIVE_INFINITY;
  }

  /** Of the entries that the filter found, those with the best claim to the name. An own name beats an alias. */
  holders(entries: readonly Entry[], name: string): Entry[] {
    const claims = entries.map((entry) => this.#claim(entry, name));
    const best = Math.min(...claims.filter((claim) => claim !== undefined));
    return entries.filter((_, index) => claims[index] === best);
  }

  /** The names that an entry says it has. It is not yet known that each leads to it. */
  claimedBy(entry: Entry): PersonNames {
    const isInDn = (name: string): number => Number(nameKey(entry.dn).includes(`=${nameKey(name)},`));
    const namesIn = (field: NameField): string[] =>
      this.#names(entry, field)
        .map((name) => (field.attribute === 'userprincipalname' ? this.short(name) : name))
        // A directory may give the values in any order.
        .sort()
        .sort((a, b) => isInDn(b) - isInDn(a));
    const fields = this.#fieldsOf(entry);
    const lists = fields.map(namesIn);
    const first = lists.find((names) => names.length > 0) ?? [];
    const ownNames = fields === this.#fields ? (lists[0] ?? []) : first;
    const others = new Set([...first, ...(this.#firstWritten ? namesIn(this.#firstWritten) : [])]);
    return { ownNames, otherNames: [...others].filter((name) => !ownNames.includes(name)), allNames: lists.flat() };
  }
}
