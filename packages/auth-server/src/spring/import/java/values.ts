import iconv from 'iconv-lite';
import type { JavaObject, JavaValue } from './stream.js';

// What the JDK's own classes mean. Each function gives undefined for a value of another kind.

/** A wrapper may wrap a wrapper, and a damaged one itself. */
const MAX_WRAPPERS = 10;

type Found = JavaValue | undefined;

export const objectIn = (value: Found): JavaObject | undefined =>
  typeof value === 'object' && value?.kind === 'object' ? value : undefined;

/** A field, as this class of the object declares it. A subclass may have another of the same name. */
export const fieldOf = (value: Found, className: string, name: string): Found =>
  objectIn(value)
    ?.parts.find((part) => part.className === className)
    ?.fields.get(name);

/** Java's "modified UTF-8" is CESU-8. */
export const textOf = (value: Found): string | undefined =>
  typeof value === 'object' && value?.kind === 'string'
    ? iconv.decode(value.bytes, 'cesu8', { stripBOM: false })
    : undefined;

const isBlock = (value: Found): value is { kind: 'bytes'; bytes: Buffer } =>
  typeof value === 'object' && value?.kind === 'bytes';

function extrasOf(value: Found, classNames: RegExp): JavaValue[] | undefined {
  return objectIn(value)?.parts.find(({ className }) => classNames.test(className))?.extras;
}

export function dateMsOf(value: Found): number | undefined {
  const [block] = extrasOf(value, /^java\.util\.Date$/) ?? [];
  return isBlock(block) && block.bytes.length === 8 ? Number(block.bytes.readBigInt64BE()) : undefined;
}

/** `Collections.unmodifiableSet` and its kin. */
function unwrapped(value: Found): Found {
  let inner = value;
  for (let round = 0; round < MAX_WRAPPERS; round++) {
    const [top] = objectIn(inner)?.parts ?? [];
    if (!top || !/^java\.util\.Collections\$(Unmodifiable|Synchronized)/.test(top.className)) break;
    inner = top.fields.get('c') ?? top.fields.get('m');
  }
  return inner;
}

const withoutBlocks = (values: JavaValue[] | undefined): JavaValue[] | undefined =>
  values?.filter((value) => !isBlock(value));

/** `List.of` and `Set.of` have the tags 1, 2 and 4; `Map.of` has 3. */
function immutableItems(value: Found, isMap: boolean): JavaValue[] | undefined {
  const tag = fieldOf(value, 'java.util.CollSer', 'tag');
  return (tag === 3) === isMap ? withoutBlocks(extrasOf(value, /^java\.util\.CollSer$/)) : undefined;
}

export function itemsOf(collection: Found): JavaValue[] | undefined {
  const value = unwrapped(collection);
  const array = fieldOf(value, 'java.util.Arrays$ArrayList', 'a') ?? value;
  if (typeof array === 'object' && array?.kind === 'array') return array.items;
  const { className = '', parts = [] } = objectIn(value) ?? {};
  if (/^java\.util\.Collections\$Empty(List|Set)$/.test(className)) return [];
  if (/^java\.util\.Collections\$Singleton(List|Set)$/.test(className))
    return [parts[0]?.fields.get('element') ?? null];
  return (
    withoutBlocks(extrasOf(value, /^java\.util\.(HashSet|ArrayList|LinkedList)$/)) ??
    // Its comparator comes first.
    withoutBlocks(extrasOf(value, /^java\.util\.TreeSet$/))?.slice(1) ??
    immutableItems(value, false)
  );
}

export function entriesOf(map: Found): [key: JavaValue, value: JavaValue][] | undefined {
  const value = unwrapped(map);
  const { className, parts = [] } = objectIn(value) ?? {};
  if (className === 'java.util.Collections$EmptyMap') return [];
  const flat =
    className === 'java.util.Collections$SingletonMap'
      ? ['k', 'v'].map((name) => parts[0]?.fields.get(name) ?? null)
      : (withoutBlocks(extrasOf(value, /^java\.util\.(HashMap|TreeMap|Hashtable)$/)) ?? immutableItems(value, true));
  return flat?.flatMap((key, at) => (at % 2 === 0 ? [[key, flat[at + 1] ?? null]] : []));
}

/** The value as JSON would have it, if it is only strings, numbers, flags, lists and maps, and at most this many. */
export function plainDataOf(root: JavaValue, maxValues: number): unknown {
  let left = maxValues;
  const convert = (value: JavaValue): unknown => {
    if (left-- <= 0) return undefined;
    if (typeof value !== 'object' || value === null) return value;
    const { className = '', parts = [] } = objectIn(value) ?? {};
    if (/^java\.lang\.(Boolean|Byte|Short|Integer|Long|Float|Double)$/.test(className)) {
      const boxed = parts.at(-1)?.fields.get('value');
      // A long that a number cannot hold would come out as another.
      const isExact = typeof boxed === 'number' && Math.abs(boxed) <= Number.MAX_SAFE_INTEGER;
      return isExact || typeof boxed === 'boolean' ? boxed : undefined;
    }
    const items = itemsOf(value)?.map(convert);
    if (items) return items.includes(undefined) ? undefined : items;
    const entries = entriesOf(value)?.map(([key, item]) => [textOf(key), convert(item)]);
    if (entries) return entries.some((entry) => entry.includes(undefined)) ? undefined : Object.fromEntries(entries);
    return textOf(fieldOf(value, 'java.lang.Enum', 'name') ?? value);
  };
  return convert(root);
}
