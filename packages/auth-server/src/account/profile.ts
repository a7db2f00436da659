import type { Parameters } from '@keyturn/service/form';
import { conflict } from '@keyturn/service/problem';
import { parsed } from '@keyturn/service/validate';
import { z } from 'zod';
import type { AuditedStore } from '../storage/change.js';
import { updateOwnAccount } from '../users/changes.js';
import { typedName } from '../users/fields.js';
import { DATABASE_SOURCE, type User } from '../users/user.js';

export const ownNames = z.strictObject({ firstName: typedName.optional(), lastName: typedName.optional() });

/** From a form, where a field that is left out is empty. */
export const namesIn = ({ firstName = '', lastName = '' }: Parameters): z.output<typeof ownNames> => ({
  firstName: parsed(typedName, firstName, 'The first name'),
  lastName: parsed(typedName, lastName, 'The last name'),
});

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
