import { GRANT_TYPES, isBuiltInGrant } from './client.js';

const MAX_SLIPS = 2;

/** Whether that many letters added, dropped or changed lead from one to the other. */
function isWithin(slips: number, a: string, b: string): boolean {
  if (a === '' || b === '') return a.length + b.length <= slips;
  const [restOfA, restOfB] = [a.slice(1), b.slice(1)];
  if (a[0] === b[0]) return isWithin(slips, restOfA, restOfB);
  return (
    slips > 0 &&
    (isWithin(slips - 1, restOfA, b) || isWithin(slips - 1, a, restOfB) || isWithin(slips - 1, restOfA, restOfB))
  );
}

/** The grant that this name is probably a slip for, such as `pasword` or `refresh`. */
export function intendedGrant(name: string): string | undefined {
  const typed = name.toLowerCase();
  return [...GRANT_TYPES, 'implicit'].find((type) => isWithin(MAX_SLIPS, typed, type) || type.startsWith(`${typed}_`));
}

/** Those of `grants` that are neither built in nor `known`. */
export const unknownGrants = (grants: readonly string[] = [], known: readonly string[]): string[] =>
  grants.filter((name) => !isBuiltInGrant(name) && !known.includes(name));
