import { mistake } from '../api/refusal.js';

/** As it was typed. Several checkboxes of one name give a line each. */
export const rawIn = (form: FormData, name: string): string => form.getAll(name).join('\n').replaceAll('\r\n', '\n');

export const textIn = (form: FormData, name: string): string => rawIn(form, name).trim();

/** No value can have a line break in it, while any can have a space or a comma. */
export const linesOf = (text: string): string[] => [
  ...new Set(
    text
      .split('\n')
      .map((line) => line.trim())
      .filter(Boolean),
  ),
];

export const pairLines = (pairs: Readonly<Record<string, string>> = {}): string[] =>
  Object.entries(pairs).map(([name, value]) => `${name}=${value}`);

export function pairsOf(text: string, field: string): Record<string, string> {
  const pairs = new Map<string, string>();
  for (const line of linesOf(text)) {
    const [, name, value] = /^([^=]+?)\s*=\s*(.*)$/.exec(line) ?? [];
    if (name === undefined || value === undefined) throw mistake(field, 'is not of the form name=value', line);
    if (pairs.has(name)) throw mistake(field, 'is given twice', name);
    pairs.set(name, value);
  }
  return Object.fromEntries(pairs);
}
