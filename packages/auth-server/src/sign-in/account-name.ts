import type { Database } from '@keyturn/service/database/open';
import { nameKey } from '../storage/name-key.js';
import { findUser, findUserByStableId } from '../users/queries.js';
import type { User } from '../users/user.js';
import type { Person } from './sources/directory.js';

export const isAmong = (names: readonly string[], name: string): boolean => names.map(nameKey).includes(nameKey(name));

export interface AccountName {
  /** Absent if only an alias is left, and that is someone else's name. */
  name: string | undefined;
  /**
   * An untied account has one of their aliases, and may be theirs or another's. To give it to them could be a takeover,
   * and to pass it over would drop its second factor or its disabling. `name` is then for `users tie` alone.
   */
  isInDoubt?: boolean;
}

async function untiedHolders(db: Database, source: string, names: readonly string[]): Promise<string[]> {
  const holders = new Set<string>();
  for (const name of new Set(names)) {
    const holder = await findUser(db, name);
    if (holder?.source === source && holder.stableId === null) holders.add(holder.username);
  }
  return [...holders];
}

/**
 * The one name under which this person's account is stored, or is to be. `known` is the user of the name that was
 * given, by which the entry was found.
 */
export async function accountName(
  db: Database,
  source: string,
  { stableId, ownNames, otherNames, allNames }: Person,
  known?: User,
): Promise<AccountName> {
  if (known) {
    if (stableId && known.stableId === stableId) return { name: known.username };
    // Before users were tied, each own name had an account to itself, and keeps it.
    if ((known.stableId === null || !stableId) && isAmong(ownNames, known.username)) return { name: known.username };
  }
  const owner = stableId ? await findUserByStableId(db, source, stableId) : undefined;
  const kept = owner && isAmong(allNames, owner.username) ? owner.username : undefined;
  const untied = owner ? [] : await untiedHolders(db, source, [...ownNames, ...otherNames, ...allNames]);
  const own = [...(kept ? [kept] : []), ...untied].find((name) => isAmong(ownNames, name));

  if (known?.stableId === null) {
    if (!owner && !own) return { name: known.username };
    // An account under an own name is surely theirs. Under aliases, a person may have had one for each.
    return { name: own ?? (kept ? known.username : ownNames[0]), isInDoubt: true };
  }
  if (kept ?? own) return { name: kept ?? own };
  const [holder, second] = untied;
  if (holder && !second && isAmong(otherNames, holder)) return { name: holder };
  // An own name passes from its former holder to the new one. An alias never does.
  const [alias] = otherNames;
  const name = ownNames[0] ?? (alias && !(await findUser(db, alias)) ? alias : undefined);
  return { name, isInDoubt: holder !== undefined };
}
