import { nameKey } from '../storage/name-key.js';
import { authorityName } from '../users/fields.js';
import { SourceRefusal } from './sources/directory.js';

const MAX_SOURCE_AUTHORITIES = 1000;

const literally = (text: string): string => text.replace(/[$()+.?[\\\]^{|}]/g, '\\$&');

/** Keeps the authorities that match one of the patterns, in which `*` is any text and case does not count. */
export function authorityChooser(
  patterns: readonly string[] | undefined,
): (authorities: readonly string[]) => readonly string[] {
  if (!patterns) return (authorities) => authorities;
  const rules = patterns.map((pattern) => new RegExp(`^${literally(nameKey(pattern)).replaceAll('*', '.*')}$`, 's'));
  return (authorities) => authorities.filter((name) => rules.some((rule) => rule.test(nameKey(name))));
}

/** Spring splits at commas, so `SHOP_X,ADMIN` would pass `onlyAuthorities` as one authority and reach an API as two. */
const isUsable = (name: string): boolean => authorityName.safeParse(name).success && !name.includes(',');

/** One group whose name cannot be an authority must not shut out all of its members. */
export function usableAuthorities(given: readonly string[]): { usable: string[]; unusable: string[] } {
  const usable: string[] = [];
  const unusable: string[] = [];
  for (const name of new Set(given)) (isUsable(name) ? usable : unusable).push(name);
  if (usable.length > MAX_SOURCE_AUTHORITIES) {
    throw new SourceRefusal(
      'invalid_request',
      `The user has ${usable.length} groups or authorities, and the limit is ${MAX_SOURCE_AUTHORITIES}; choose those that go into a token with onlyAuthorities under signIn`,
    );
  }
  return { usable, unusable };
}
