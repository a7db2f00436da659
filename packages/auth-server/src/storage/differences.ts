import { isDeepStrictEqual } from 'node:util';

export interface Difference {
  /** A map's entry is named with a dot, as in `attributes.region`. */
  field: string;
  old: unknown;
  new: unknown;
}

/** What a change takes out of use. Ending sessions voids their access tokens too. */
export type Voided = 'nothing' | 'access tokens' | 'sessions';

const isMap = (value: unknown): value is object => value instanceof Object && !Array.isArray(value);

/** As it would be stored, so that a member which is undefined counts as none. */
const asStored = (value: unknown): unknown => JSON.parse(JSON.stringify(value ?? null));

export const isSameValue = (a: unknown, b: unknown): boolean => isDeepStrictEqual(asStored(a), asStored(b));

function compare(before: object, after: object, prefix = ''): Difference[] {
  const [olds, news] = [new Map(Object.entries(before)), new Map(Object.entries(after))];
  return [...new Set([...olds.keys(), ...news.keys()])].flatMap((name) => {
    const [field, old, now] = [prefix + name, olds.get(name) ?? null, news.get(name) ?? null];
    if (isSameValue(old, now)) return [];
    return isMap(old) && isMap(now) ? compare(old, now, `${field}.`) : [{ field, old, new: now }];
  });
}

/** Of a thing that is added or removed, the fields that are not as in `blank`, with null on the side where it is not. */
export function differences(before: object | undefined, after: object | undefined, blank: object = {}): Difference[] {
  return compare(before ?? blank, after ?? blank).map((found) => ({
    ...found,
    ...(!before && { old: null }),
    ...(!after && { new: null }),
  }));
}

/** The names in `patch` whose values are not those of `before`. */
export function changedNames<Subject extends object>(before: Subject, patch: Partial<Subject>): (keyof Subject)[] {
  return (Object.keys(patch) as (keyof Subject)[]).filter((name) => !isSameValue(before[name], patch[name]));
}

/** That part of `patch`. */
export function changedFields<Subject extends object>(before: Subject, patch: Partial<Subject>): Partial<Subject> {
  return Object.fromEntries(changedNames(before, patch).map((name) => [name, patch[name]])) as Partial<Subject>;
}

const missingFrom = (list: unknown[], entries: unknown[]): unknown[] =>
  entries.filter((entry) => !list.some((other) => isSameValue(other, entry)));

/** For the audit log. Of a list it keeps the entries that came and went, unless only their order has changed. */
export function recordOf(found: readonly Difference[]): Record<string, object> | undefined {
  const entries = found.map(({ field, old, new: now }) => {
    const areLists = Array.isArray(old) && Array.isArray(now);
    const [added, removed] = areLists ? [missingFrom(old, now), missingFrom(now, old)] : [[], []];
    return [field, added.length + removed.length > 0 ? { added, removed } : { old, new: now }];
  });
  return entries.length > 0 ? Object.fromEntries(entries) : undefined;
}
