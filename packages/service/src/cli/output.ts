import { printable } from '../text.js';

export function cell(value: unknown): string {
  if (value === undefined || value === null || value === '') return '-';
  if (Array.isArray(value)) return value.length > 0 ? value.map(cell).join(' ') : '-';
  if (typeof value === 'boolean') return value ? 'yes' : 'no';
  return printable(typeof value === 'object' ? JSON.stringify(value) : String(value));
}

function aligned(rows: string[][]): string {
  const widths = rows.reduce<number[]>((most, row) => row.map((text, at) => Math.max(most[at] ?? 0, text.length)), []);
  return rows
    .map((row) =>
      row
        .map((text, at) => text.padEnd(widths[at] ?? 0))
        .join('  ')
        .trimEnd(),
    )
    .join('\n');
}

export function table<Row extends object>(rows: readonly Row[], columns: readonly (keyof Row & string)[]): string {
  if (rows.length === 0) return 'None.';
  const heading = columns.map((name) => name.replace(/[A-Z]/g, ' $&').toUpperCase());
  return aligned([heading, ...rows.map((row) => columns.map((name) => cell(row[name])))]);
}

export function details(record: object): string {
  return aligned(Object.entries(record).map(([name, value]) => [name, cell(value)]));
}

/** Prints `data` for scripts with `--json`, and otherwise `text` for people. */
export function print(options: { json?: boolean | undefined }, data: unknown, text: string): void {
  const lines = (options.json ? JSON.stringify(data, null, 2) : text).split('\n');
  process.stdout.write(`${lines.map(printable).join('\n')}\n`);
}

export function warn(text: string): void {
  process.stderr.write(`${text.split('\n').map(printable).join('\n')}\n`);
}
