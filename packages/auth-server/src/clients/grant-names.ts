import { isWithinSlips } from '@keyturn/service/nearest';
import { GRANT_TYPES, isBuiltInGrant } from './client.js';

/** The grant that this name is probably a slip for, such as `pasword` or `refresh`. */
export function intendedGrant(name: string): string | undefined {
  const typed = name.toLowerCase();
  return [...GRANT_TYPES, 'implicit'].find((type) => isWithinSlips(typed, type) || type.startsWith(`${typed}_`));
}

/** Those of `grants` that are neither built in nor `known`. */
export const unknownGrants = (grants: readonly string[] = [], known: readonly string[]): string[] =>
  grants.filter((name) => !isBuiltInGrant(name) && !known.includes(name));
