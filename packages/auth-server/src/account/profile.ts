import { conflict } from '@keyturn/service/problem';
import { z } from 'zod';
import type { AuditedStore } from '../storage/change.js';
import { updateOwnAccount } from '../users/changes.js';
import { typedName } from '../users/fields.js';
import { DATABASE_SOURCE, type User } from '../users/user.js';

export const ownNames = z.strictObject({ firstName: typedName.optional(), lastName: typedName.optional() });

/** Apps trust an outside source for who its users are. */
export function requireOwnProfile({ source }: User): void {
  if (source !== DATABASE_SOURCE) throw conflict(`Your details are kept in ${source}; change them there`);
}

export function changeOwnNames(audited: AuditedStore, user: User, names: z.output<typeof ownNames>): Promise<User> {
  requireOwnProfile(user);
  return updateOwnAccount(audited, user, 'user.updated', (current) => {
    const { firstName = current.firstName, lastName = current.lastName } = names;
    return { firstName, lastName };
  });
}
