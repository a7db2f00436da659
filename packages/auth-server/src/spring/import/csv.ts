import { pipeline } from 'node:stream/promises';
import { codeOf, invalid } from '@keyturn/service/problem';
import type { Chunks } from '@keyturn/service/text';
import { CsvError, Parser } from 'csv-parse';
import { parse } from 'csv-parse/sync';
import { linesOf } from './file-text.js';
import {
  type ColumnMapping,
  type Columns,
  matchColumns,
  requireColumns,
  rowOf,
  type TableName,
  type TakeRow,
} from './tables.js';

const MAX_LINES_ABOVE_HEADER = 30;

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
function findHeader(text: Chunks<string>, table: TableName, mapping: ColumnMapping): Header | undefined {
  let best: Header | undefined;
  let offset = 0;
  let lineNumber = 0;
  for (const line of linesOf(text())) {
    if (++lineNumber > MAX_LINES_ABOVE_HEADER) break;
    for (const delimiter of [',', ';', '\t', '|']) {
      const cells = cellsOf(line, delimiter);
      const header = {
        line: lineNumber,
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

function* textFrom(offset: number, chunks: Iterable<string>): Generator<string> {
  let toSkip = offset;
  for (const chunk of chunks) {
    if (chunk.length > toSkip) yield chunk.slice(toSkip);
    toSkip = Math.max(0, toSkip - chunk.length);
  }
}

export async function readCsv(
  text: Chunks<string>,
  file: string,
  table: TableName,
  mapping: ColumnMapping,
  take: TakeRow,
): Promise<void> {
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
    const parser = new Parser({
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
    await pipeline(textFrom(header.offset, text()), parser.resume());
  } catch (error) {
    // The parser's own message quotes the row.
    if (!(error instanceof CsvError)) throw error;
    throw invalid(
      `${file}:${line}: ${codeOf(error) === 'CSV_QUOTE_NOT_CLOSED' ? 'a quote is never closed' : 'the row is not valid CSV'}`,
    );
  }
}
