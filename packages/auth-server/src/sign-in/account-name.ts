import type { Database } from '@keyturn/service/database/open';
import { nameKey } from '../users/fields.js';
import { findUser, findUserByStableId } from '../users/queries.js';
import type { User } from '../users/user.js';
import type { Person } from './sources/directory.js';

export const isAmong = (names: readonly string[], name: string): boolean => names.map(nameKey).includes(nameKey(name));

/**
 * The one name under which this person's account is stored, or is to be. Nothing if only an alias is left, and that is
 * someone else's name. `known` is the user of the name that was given.
 */
export async function accountName(
  db: Database,
  source: string,
  { stableId, ownNames, otherNames, allNames }: Person,
  known?: User,
): Promise<string | undefined> {
  if (known) {
    if (stableId && known.stableId === stableId) return known.username;
    // Before users were tied, each own name had an account to itself, and keeps it.
    if ((known.stableId === null || !stableId) && isAmong(ownNames, known.username)) return known.username;
  }
  const owner = stableId ? await findUserByStableId(db, source, stableId) : undefined;
  if (owner && isAmong(allNames, owner.username)) return owner.username;
  for (const name of owner ? [] : [...ownNames, ...otherNames]) {
    const holder = await findUser(db, name);
    if (holder?.source === source && holder.stableId === null) return holder.username;
  }
  // An own name passes from its former holder to the new one. An alias never does.
  const [alias] = otherNames;
  return ownNames[0] ?? (alias && !(await findUser(db, alias)) ? alias : undefined);
}
