import { invalid, Problem } from '@keyturn/service/problem';
import type { Table, TakeRow } from './tables.js';

const MAX_SHOWN = 20;
const MAX_LISTED = 200;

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

  /** For names that the operator must see all of, and that may come more than once. */
  noteEach(message: string, name: string): void {
    const note = this.#notes.get(message) ?? { count: 0, names: [] };
    if (!note.names.includes(name) && note.count++ < MAX_LISTED) note.names.push(name);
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
    const takeRow: TakeRow = (row, where) => {
      try {
        take(row, where);
      } catch (error) {
        if (!(error instanceof Problem) || error.kind === 'unavailable') throw error;
        this.error(where, error.message);
      }
    };
    await table?.(takeRow, (message) => this.note(message));
  }

  requireNoErrors(): void {
    if (this.#errorCount === 0) return;
    const more = this.#errorCount > MAX_SHOWN ? [`and ${this.#errorCount - MAX_SHOWN} more`] : [];
    throw invalid(['Nothing was imported.', ...this.#errors, ...more].join('\n'));
  }
}
