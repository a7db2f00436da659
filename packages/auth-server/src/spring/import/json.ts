import { invalid } from '@keyturn/service/problem';
import type { Chunks } from '@keyturn/service/text';
import { getManyValues, none } from 'stream-chain/core';
import { Assembler } from 'stream-json/core/assembler.js';
import { jsonParser, type Token } from 'stream-json/core/parser.js';
import { matchColumns, requireColumns, rowOf, type TableRequest } from './columns.js';
import { linesOf } from './file-text.js';
import type { TakeNote, TakeRow } from './tables.js';

const NESTING: Partial<Record<Token['name'], number>> = { startObject: 1, startArray: 1, endObject: -1, endArray: -1 };

type EachEntry = (take: (entry: unknown) => void) => void;

const notJson = (file: string, line: number): Error => invalid(`${file}:${line}: not valid JSON, or cut off`);

/** The parser's errors have no position, so it is given one line at a time. */
function* tokensOf(text: Chunks<string>, file: string): Generator<Token[]> {
  const parse = jsonParser({ streamValues: false });
  let line = 1;
  const feed = (input: string | typeof none): Token[] => {
    try {
      // `none` marks the end of the text, which the library's types leave out.
      const tokens = parse(input as string);
      return tokens === none ? [] : getManyValues(tokens);
    } catch {
      throw notJson(file, line);
    }
  };
  for (const chunk of text()) {
    for (const [part] of chunk.matchAll(/[^\n]*\n|[^\n]+/g)) {
      yield feed(part);
      if (part.endsWith('\n')) line++;
    }
  }
  yield feed(none);
}

/** The values that lie inside this many arrays and objects. */
function entriesAt(wantedDepth: number, text: Chunks<string>, file: string): EachEntry {
  return (take) => {
    // An id may have more digits than a number holds.
    const assembler = new Assembler({ numberAsString: true });
    let depth = 0;
    for (const tokens of tokensOf(text, file)) {
      for (const token of tokens) {
        const outerDepth = Math.min(depth, depth + (NESTING[token.name] ?? 0));
        depth += NESTING[token.name] ?? 0;
        if (outerDepth >= wantedDepth && assembler.consume(token).done) take(assembler.current);
      }
    }
  };
}

/** Whether the text is an object whose only member is an array. Throws unless it is one JSON value. */
function isNamedArray(text: Chunks<string>, file: string): boolean {
  const outline: string[] = [];
  let depth = 0;
  for (const tokens of tokensOf(text, file)) {
    for (const { name } of tokens) {
      if (depth <= 1 && outline.length < 4) outline.push(name);
      depth += NESTING[name] ?? 0;
    }
  }
  return outline.join() === 'startObject,keyValue,startArray,endObject';
}

function entriesByLine(text: Chunks<string>, file: string): EachEntry {
  const parse = (json: string, line: number): unknown => {
    try {
      return JSON.parse(json);
    } catch {
      throw notJson(file, line);
    }
  };
  return (take) => {
    let line = 0;
    for (const json of linesOf(text())) {
      line++;
      if (json.trim() !== '') take(parse(json, line));
    }
  };
}

/** An array of rows, one such array under any name, or a row on each line. */
function entriesOf(text: Chunks<string>, start: string, file: string): EachEntry {
  if (start.startsWith('[')) return entriesAt(1, text, file);
  try {
    return entriesAt(isNamedArray(text, file) ? 2 : 0, text, file);
  } catch (error) {
    const [firstLine = ''] = linesOf(text());
    if (!/^\s*\{.*\}\s*$/.test(firstLine)) throw error;
    return entriesByLine(text, file);
  }
}

const isObject = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

/** `start` is the text's first characters other than white space. */
export function readJson(
  text: Chunks<string>,
  start: string,
  file: string,
  request: TableRequest,
  take: TakeRow,
  note: TakeNote,
): void {
  const eachEntry = entriesOf(text, start, file);
  // Exports often leave out the members that are null, so the columns are known only at the end.
  const names = new Set<string>();
  let count = 0;
  let firstMisfit: number | undefined;
  eachEntry((entry) => {
    count++;
    if (isObject(entry)) for (const name of Object.keys(entry)) names.add(name);
    else firstMisfit ??= count;
  });
  if (firstMisfit) throw invalid(`${file}: entry ${firstMisfit} is not an object`);
  if (count === 0) return;
  const headers = [...names];
  const columns = matchColumns(request, headers);
  requireColumns(request.table, columns, { source: file }, note);
  let position = 0;
  eachEntry((entry) => {
    const cells = headers.map((name) => (entry as Record<string, unknown>)[name]);
    take(rowOf(cells, columns, false), `${file}: entry ${++position}`);
  });
}
