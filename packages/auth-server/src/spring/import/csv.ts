import { pipeline } from 'node:stream/promises';
import { codeOf, invalid } from '@keyturn/service/problem';
import type { Chunks } from '@keyturn/service/text';
import { CsvError, Parser } from 'csv-parse';
import { parse } from 'csv-parse/sync';
import { type Columns, matchColumns, requireColumns, rowOf, type TableRequest } from './columns.js';
import { linesOf } from './file-text.js';
import type { TakeNote, TakeRow } from './tables.js';

const MAX_LINES_ABOVE_HEADER = 30;
/** Nothing, or a line that a database's client draws. */
const RULE = /^\s*([:+=-]{3,}\s*)?$/;

interface Header {
  line: number;
  offset: number;
  delimiter: string;
  cells: string[];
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
function findHeader(text: Chunks<string>, request: TableRequest): Header | undefined {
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
        cells,
        columns: matchColumns(request, cells),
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
  request: TableRequest,
  take: TakeRow,
  note: TakeNote,
): Promise<void> {
  const { table } = request;
  const header = findHeader(text, request);
  if (!header)
    throw invalid(
      `${file}:1: no header row with the columns of the ${table} table; add one, or name the columns with --column`,
    );
  const { delimiter, columns } = header;
  requireColumns(table, columns, { source: file, where: `${file}:${header.line}` }, note);
  if (header.line > 1) note(`What stands above the header, at ${file}:${header.line}, was not read`);
  const needed = [...columns.found.map(([, index]) => index), ...columns.conditions.map(([index]) => index)];
  const [width, lastNeeded] = [header.cells.length, Math.max(...needed)];
  // Exports that were joined together repeat the header.
  const isFiller = (cells: string[]): boolean =>
    cells.every((cell) => RULE.test(cell)) || cells.every((cell, at) => cell.trim() === header.cells[at]?.trim());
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
        if (isHeader || isFiller(cells)) return null;
        if (cells.length <= lastNeeded || cells.slice(width).some((cell) => cell.trim() !== '')) {
          throw invalid(
            `${where}: the row has ${cells.length} cells and the header ${width}; a cell that holds ${JSON.stringify(delimiter)} needs quotes`,
          );
        }
        if (delimiter === '\t' && needed.some((index) => cells[index]?.includes('\\\\')))
          throw invalid(
            `${where}: \\\\ may be two backslashes or an escaped one; export as CSV or JSON, or use --from`,
          );
        if (cells.some((cell, at) => cell.trim() !== '' && header.cells[at]?.trim() === ''))
          note(`A column of ${file} has no name, and was not read`);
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
