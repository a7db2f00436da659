import { invalid, Problem } from '@keyturn/service/problem';
import { type BareHash, type ForeignHash, parseForeignHash } from '../../passwords/formats.js';
import type { Table, TakeRow } from './tables.js';

const MAX_SHOWN = 20;

/** What the import has to say. Errors are gathered, so that one run shows them all, and any of them stops it. */
export class Findings {
  readonly #errors: string[] = [];
  #errorCount = 0;
  readonly #notes = new Map<string, { count: number; names: string[] }>();

  error(where: string, message: string): void {
    if (this.#errorCount++ < MAX_SHOWN) this.#errors.push(`${where}: ${message}`);
  }

  note(message: string, name?: string): void {
    const note = this.#notes.get(message) ?? { count: 0, names: [] };
    if (name !== undefined && note.count++ < 5) note.names.push(name);
    this.#notes.set(message, note);
  }

  get notes(): string[] {
    return [...this.#notes].map(([message, { count, names }]) =>
      count === 0
        ? message
        : `${message}: ${names.join(', ')}${count > names.length ? ` and ${count - names.length} more` : ''}`,
    );
  }

  async eachRow(table: Table | undefined, take: TakeRow): Promise<void> {
    await table?.((row, where) => {
      try {
        take(row, where);
      } catch (error) {
        if (!(error instanceof Problem) || error.kind === 'unavailable') throw error;
        this.error(where, error.message);
      }
    });
  }

  requireNoErrors(): void {
    if (this.#errorCount === 0) return;
    const more = this.#errorCount > MAX_SHOWN ? [`and ${this.#errorCount - MAX_SHOWN} more`] : [];
    throw invalid(['Nothing was imported.', ...this.#errors, ...more].join('\n'));
  }
}

export function listIn(cell: string | null | undefined): string[] {
  return [
    ...new Set(
      (cell ?? '')
        .split(',')
        .map((item) => item.trim())
        .filter(Boolean),
    ),
  ];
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
