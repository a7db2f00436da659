import { createReadStream } from 'node:fs';
import { codeOf, invalid, Problem } from '@keyturn/service/problem';
import { type Chunks, decodeChunks } from '@keyturn/service/text';
import { Scratch } from './scratch.js';

const CHUNK_BYTES = 32_768;
/** Zip (and so .xlsx and .ods), gzip, and .xls. */
const ARCHIVE_SIGNATURES = /^(504b0304|1f8b|d0cf11e0)/;

/** The file is read more than once. A sealed copy allows that for a pipe too, and cannot change in between. */
async function copyInto(scratch: Scratch, file: string, name: string): Promise<Chunks<Buffer>> {
  let count = 0;
  const keep = (bytes: Buffer): number => scratch.run('insert into chunks values (?, ?)', count++, scratch.seal(bytes));
  // A pipe may give one byte at a time.
  let pending = Buffer.alloc(0);
  try {
    for await (const bytes of createReadStream(file, { highWaterMark: CHUNK_BYTES })) {
      pending = Buffer.concat([pending, bytes]);
      if (pending.length < CHUNK_BYTES) continue;
      keep(pending);
      pending = Buffer.alloc(0);
    }
  } catch (error) {
    throw error instanceof Problem ? error : invalid(`${name}: cannot read ${file} (${codeOf(error)})`);
  }
  keep(pending);
  return function* () {
    for (let position = 0; position < count; position++)
      for (const { bytes } of scratch.rows<{ bytes: Buffer }>('select bytes from chunks where position = ?', position))
        yield scratch.unseal(bytes);
  };
}

function* withUnixLineEnds(chunks: Iterable<string>): Generator<string> {
  let heldBack = '';
  for (const chunk of chunks) {
    const text = heldBack + chunk;
    const end = text.endsWith('\r') ? text.search(/\r+$/) : text.length;
    heldBack = text.slice(end);
    yield text.slice(0, end).replace(/\r+\n?/g, '\n');
  }
  if (heldBack) yield '\n';
}

/** Each line, without its line feed. */
export function* linesOf(chunks: Iterable<string>): Generator<string> {
  let line = '';
  for (const chunk of chunks) {
    const [rest = '', ...next] = chunk.split('\n');
    line += rest;
    for (const start of next) {
      yield line;
      line = start;
    }
  }
  yield line;
}

/** Gives the text of a file of any size, whose lines end in a line feed whatever they ended in. */
export async function withFileText(
  file: string,
  name: string,
  use: (text: Chunks<string>) => Promise<void>,
): Promise<void> {
  const scratch = new Scratch('create table chunks (position integer primary key, bytes blob)');
  try {
    const bytes = await copyInto(scratch, file, name);
    const [first] = bytes();
    if (ARCHIVE_SIGNATURES.test(first?.toString('hex', 0, 4) ?? ''))
      throw invalid(`${file}: is a spreadsheet or an archive; export it as CSV or JSON`);
    const text = await decodeChunks(bytes, file);
    await use(() => withUnixLineEnds(text()));
  } finally {
    scratch.close();
  }
}
