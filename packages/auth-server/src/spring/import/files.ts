import { codeOf, invalid } from '@keyturn/service/problem';
import { readNamedFile } from '@keyturn/service/settings/load';
import { decodeFile } from '@keyturn/service/text';
import { CsvError, parse } from 'csv-parse/sync';
import {
  type ColumnMapping,
  type Columns,
  matchColumns,
  requireColumns,
  rowOf,
  type Table,
  type TableName,
} from './tables.js';

const MAX_LINES_ABOVE_HEADER = 30;
/** Zip (and so .xlsx and .ods), gzip, and .xls. */
const ARCHIVE_SIGNATURES = /^(504b0304|1f8b|d0cf11e0)/;

type Take = Parameters<Table>[0];

interface Header {
  line: number;
  offset: number;
  delimiter: string;
  width: number;
  columns: Columns;
}

function cellsOf(line: string, delimiter: string): string[] {
  try {
    return parse(line, { delimiter, relax_quotes: true })[0] ?? [];
  } catch {
    return [];
  }
}

/** The first line that names the table's columns, which also shows the delimiter. Otherwise the nearest miss. */
function findHeader(text: string, table: TableName, mapping: ColumnMapping): Header | undefined {
  let best: Header | undefined;
  let offset = 0;
  for (const [index, line] of text.split('\n', MAX_LINES_ABOVE_HEADER).entries()) {
    for (const delimiter of [',', ';', '\t', '|']) {
      const cells = cellsOf(line, delimiter);
      const header = {
        line: index + 1,
        offset,
        delimiter,
        width: cells.length,
        columns: matchColumns(table, cells, mapping),
      };
      if (header.columns.missing.length === 0) return header;
      if (header.columns.found.length > (best?.columns.found.length ?? 0)) best = header;
    }
    offset += line.length + 1;
  }
  return best;
}

function readCsv(text: string, file: string, table: TableName, mapping: ColumnMapping, take: Take): void {
  const header = findHeader(text, table, mapping);
  if (!header)
    throw invalid(
      `${file}:1: no header row with the columns of the ${table} table; add one, or name the columns with --column`,
    );
  const columns = requireColumns(table, header.columns, `${file}:${header.line}`);
  const { delimiter, width } = header;
  const lastNeeded = Math.max(...columns.map(([, index]) => index));
  let line = header.line;
  try {
    parse(text.slice(header.offset), {
      delimiter,
      record_delimiter: '\n',
      relax_column_count: true,
      // A bare JSON cell has quotes inside it. A quote that opens a cell and never closes is still an error.
      relax_quotes: true,
      on_record(cells: string[], { lines }) {
        const where = `${file}:${line}`;
        const isHeader = line === header.line;
        line = header.line + lines;
        if (isHeader || cells.every((cell) => cell.trim() === '')) return null;
        if (cells.length <= lastNeeded || cells.slice(width).some((cell) => cell.trim() !== '')) {
          throw invalid(
            `${where}: the row has ${cells.length} cells and the header ${width}; a cell that holds ${JSON.stringify(delimiter)} needs quotes`,
          );
        }
        take(rowOf(cells, columns, true), where);
        return null;
      },
    });
  } catch (error) {
    // The parser's own message quotes the row.
    if (!(error instanceof CsvError)) throw error;
    throw invalid(
      `${file}:${line}: ${codeOf(error) === 'CSV_QUOTE_NOT_CLOSED' ? 'a quote is never closed' : 'the row is not valid CSV'}`,
    );
  }
}

const isObject = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

/** An array of rows, one such array under any name, or a row on each line. */
function jsonRows(text: string, file: string): unknown[] {
  try {
    const value: unknown = JSON.parse(text);
    if (Array.isArray(value)) return value;
    const [only, ...others] = Object.values(value as object);
    return Array.isArray(only) && others.length === 0 ? only : [value];
  } catch (whole) {
    const lines = text.split('\n');
    const isOnePerLine = /^\s*\{.*\}\s*$/.test(lines[0] ?? '');
    return lines.flatMap((line, index) => {
      try {
        if (!isOnePerLine) throw whole;
        return line.trim() === '' ? [] : [JSON.parse(line)];
      } catch {
        const position = Number(/position (\d+)/.exec(String(whole))?.[1] ?? text.length);
        throw invalid(
          `${file}:${isOnePerLine ? index + 1 : text.slice(0, position).split('\n').length}: not valid JSON, or cut off`,
        );
      }
    });
  }
}

function readJson(text: string, file: string, table: TableName, mapping: ColumnMapping, take: Take): void {
  const rows = jsonRows(text, file).map((row, index) => {
    if (!isObject(row)) throw invalid(`${file}: entry ${index + 1} is not an object`);
    return row;
  });
  if (rows.length === 0) return;
  // Exports often leave out the members that are null.
  const names = new Set<string>();
  for (const row of rows) for (const name of Object.keys(row)) names.add(name);
  const headers = [...names];
  const columns = requireColumns(table, matchColumns(table, headers, mapping), file);
  for (const [index, row] of rows.entries())
    take(
      rowOf(
        headers.map((name) => row[name]),
        columns,
        false,
      ),
      `${file}: entry ${index + 1}`,
    );
}

export function fileTable(file: string, table: TableName, mapping: ColumnMapping): Table {
  return async (take) => {
    const bytes = readNamedFile(file, `The ${table} file`);
    if (ARCHIVE_SIGNATURES.test(bytes.toString('hex', 0, 4))) {
      throw invalid(`${file}: is a spreadsheet or an archive; export it as CSV or JSON`);
    }
    const text = (await decodeFile(bytes, file)).replace(/\r+\n?/g, '\n');
    if (text.trim() === '') throw invalid(`${file}: is empty`);
    const isJson = /\.jsonl?$/i.test(file) || /^\s*(\[\s*[{\]]|\{\s*")/.test(text);
    (isJson ? readJson : readCsv)(text, file, table, mapping, take);
  };
}
