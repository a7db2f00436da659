import type { Entry } from 'ldapts';

const hexEscape = (character: string): string => `\\${character.charCodeAt(0).toString(16).padStart(2, '0')}`;
/** RFC 4514 §2.4 */
export const inDn = (value: string): string => value.replace(/[\0"#+,;<=>\\ ]/g, hexEscape);
/** RFC 4515 §3 */
export const inFilter = (value: string): string => value.replace(/[\0()*\\]/g, hexEscape);

export const filled = (pattern: string, ...values: string[]): string =>
  pattern.replace(/\{([01])\}/g, (_, index: string) => values[Number(index)] ?? '');

/**
 * A configured filter as ldapts needs it. People leave the outer parentheses out and put spaces between the parts, and
 * ldapts would take each escaped byte of UTF-8 for a character.
 */
export function tidied(filter: string): string {
  const text = filter
    .trim()
    .replace(/(?<=\)|\([&|!])\s+(?=[()])/g, '')
    .replace(/(\\[89a-f][\da-f])+/gi, (bytes) => Buffer.from(bytes.replaceAll('\\', ''), 'hex').toString());
  return text.startsWith('(') ? text : `(${text})`;
}

export const anyOf = (filters: readonly string[]): string =>
  filters.length === 1 ? filters.join('') : `(|${filters.join('')})`;

export function rawValuesOf(entry: Entry, attribute: string): (string | Buffer)[] {
  const name = Object.keys(entry).find((key) => key.toLowerCase() === attribute.toLowerCase());
  return name ? [entry[name] ?? []].flat() : [];
}

export const valuesOf = (entry: Entry, attribute: string): string[] => rawValuesOf(entry, attribute).map(String);
