import { invalid } from '@keyturn/service/problem';
import { type BareHash, type ForeignHash, parseForeignHash } from '../../passwords/formats.js';

type Cell = string | null | undefined;

/** Separated by commas. A PostgreSQL or JSON array has brackets around it, and may have quotes around its items. */
export function listIn(cell: Cell): string[] {
  const inner = /^(?:\{(.*)\}|\[(.*)\])$/s
    .exec(cell ?? '')
    ?.slice(1)
    .join('');
  const items = (inner ?? cell ?? '').split(',').map((item) => item.trim());
  return [...new Set(inner ? items.map((item) => item.replace(/^(["'])(.*)\1$/s, '$2')) : items)].filter(Boolean);
}

/** A name or an id. A spreadsheet turns a long number, such as a phone number, into one like 1.38E+10. */
export function identifierIn(cell: Cell, what: string): string {
  if (/^\d([.,]\d+)?e\+\d+$/i.test(cell ?? ''))
    throw invalid(`${what} is a number that has lost its last digits; export the column as text`);
  return cell ?? '';
}

/** Undefined for an empty cell. */
export function secondsIn(cell: Cell, what: string): number | undefined {
  if (!cell) return undefined;
  // 30.000 is thirty in one country, and thirty thousand in the next.
  if (!/^-?\d+(\.0+)?$/.test(cell) || /^[1-9]\d{0,2}\.000$/.test(cell))
    throw invalid(`${what} must be seconds, in digits alone`);
  return Number(cell);
}

/** Undefined when there is no password. Spaces around a hash are padding; in plain text they count. */
export function hashIn(cell: string | null | undefined, bare: BareHash | undefined): ForeignHash | undefined {
  if (!cell) return undefined;
  if (/[\n\0]/.test(cell)) throw invalid('the password has a line break or NUL in it; is a quote misplaced?');
  const hash = parseForeignHash(cell.trim(), bare);
  if (hash.kind !== 'plain') return hash;
  const password = cell.replace(/^\s*\{noop\}/, '');
  return password === '' ? undefined : { ...hash, password };
}
