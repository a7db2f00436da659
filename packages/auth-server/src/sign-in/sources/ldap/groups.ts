import { AdminLimitExceededError, type Client, type Entry, SizeLimitExceededError } from 'ldapts';
import type { LdapSettings } from '../../settings.js';
import { SourceRefusal } from '../directory.js';
import { anyOf, filled, inFilter, tidied, valuesOf } from './syntax.js';

const MAX_GROUPS_READ = 10_000;
const PAGE_SIZE = 500;
const GROUPS_PER_SEARCH = 100;

const DEFAULT_FILTER = '(|(member={0})(uniqueMember={0})(memberUid={1}))';
/** Active Directory's LDAP_MATCHING_RULE_IN_CHAIN, by which the server follows groups within groups. */
const IN_CHAIN_FILTER = '(member:1.2.840.113556.1.4.1941:={0})';
const NOTHING = '(!(objectClass=*))';

const isLimit = (error: unknown): boolean =>
  error instanceof SizeLimitExceededError || error instanceof AdminLimitExceededError;

function requireFew(count: number): void {
  if (count <= MAX_GROUPS_READ) return;
  throw new SourceRefusal(
    'invalid_request',
    `The user is in more than ${MAX_GROUPS_READ} groups; narrow groupBase or groupFilter under signIn`,
  );
}

/** Groups are searched for by their members. `memberOf` is not read, since servers lack it or cut it into ranges. */
export class GroupSearch {
  constructor(
    private readonly client: Client,
    private readonly base: string,
    private readonly settings: LdapSettings,
  ) {}

  /** `names` are what the filter's `{1}` stands for. */
  async namesFor(user: Entry, names: readonly string[]): Promise<string[]> {
    const { groupFilter, groupAttribute, nestedGroups } = this.settings;
    const serverNests = nestedGroups && !groupFilter && valuesOf(user, 'objectGUID').length > 0;
    const filter = serverNests ? IN_CHAIN_FILTER : tidied(groupFilter ?? DEFAULT_FILTER);
    const own = new Set(names.map((name) => filled(filter, inFilter(user.dn), inFilter(name))));
    const direct = await this.#all(anyOf([...own]));
    const groups = nestedGroups && !serverNests ? await this.#withParents(direct, filter) : direct;
    return groups.flatMap((group) => valuesOf(group, groupAttribute).slice(0, 1));
  }

  async #withParents(direct: readonly Entry[], filter: string): Promise<Entry[]> {
    // A group must not count as a member because a user of the same name is one.
    const byDn = filter.replace(/\([^()]*\{1\}[^()]*\)/g, NOTHING);
    const groups = [...direct];
    const seen = new Set(groups.map(({ dn }) => dn));
    for (let done = 0; done < groups.length; ) {
      const batch = groups.slice(done, done + GROUPS_PER_SEARCH);
      done += batch.length;
      const parents = await this.#all(anyOf(batch.map(({ dn }) => filled(byDn, inFilter(dn)))));
      groups.push(...parents.filter(({ dn }) => !seen.has(dn)));
      for (const { dn } of parents) seen.add(dn);
      requireFew(groups.length);
    }
    return groups;
  }

  /** Most users need one plain search, which even a server that forbids paging answers. */
  async #all(filter: string): Promise<Entry[]> {
    const attributes = [this.settings.groupAttribute];
    for (const paged of [false, { pageSize: PAGE_SIZE }]) {
      try {
        const { searchEntries } = await this.client.search(this.base, { filter, attributes, paged });
        requireFew(searchEntries.length);
        return searchEntries;
      } catch (error) {
        if (!isLimit(error)) throw error;
      }
    }
    return this.#inRounds(filter);
  }

  /** OpenLDAP's size limit, 500 by default, covers all pages together. So each round asks for those not yet seen. */
  async #inRounds(filter: string): Promise<Entry[]> {
    const attributes = [this.settings.groupAttribute, 'entryDN'];
    const groups: Entry[] = [];
    for (;;) {
      const unseen = groups.map(({ dn }) => `(!(entryDN=${inFilter(dn)}))`).join('');
      // With a limit of its own, ldapts returns what came before the server's.
      const options = { filter: `(&${filter}${unseen})`, attributes, sizeLimit: MAX_GROUPS_READ };
      const { searchEntries } = await this.client.search(this.base, options);
      if (searchEntries.length === 0) return groups;
      if (searchEntries.some((group) => valuesOf(group, 'entryDN').length === 0)) {
        throw new SourceRefusal(
          'invalid_request',
          "The user is in more groups than the directory's size limit; raise it, or narrow groupFilter under signIn",
        );
      }
      requireFew(groups.push(...searchEntries));
    }
  }
}
