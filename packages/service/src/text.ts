import { isUtf8 } from 'node:buffer';
import { invalid, type Problem } from './problem.js';

/** Escapes what a terminal would act on or hide: control characters, line breaks and direction overrides. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\p{Zl}\p{Zp}\u202a-\u202e\u2066-\u2069]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

export function strictUtf8(bytes: Buffer, what: string): string {
  if (!isUtf8(bytes)) throw invalid(`${what} is not valid UTF-8`);
  return bytes.toString('utf8');
}

/** Text that both databases and every hash store as it is. */
export function isCleanText(text: string): boolean {
  return !/[\0\p{Cs}]/u.test(text);
}

/** Content in pieces, which can be read from its start any number of times. */
export type Chunks<Chunk> = () => Iterable<Chunk>;

/** The same bytes, cut only after ASCII, so that no UTF-8 character is split. */
function* wholeCharacters(chunks: Iterable<Buffer>): Generator<Buffer> {
  let rest: Buffer = Buffer.alloc(0);
  for (const chunk of chunks) {
    const bytes = Buffer.concat([rest, chunk]);
    const end = bytes.findLastIndex((byte) => byte < 0x80) + 1;
    yield bytes.subarray(0, end);
    rest = bytes.subarray(end);
  }
  yield rest;
}

/** Not a statistical detector, whose wrong guess would change a name or a password in silence. */
function encodingOf(chunks: Chunks<Buffer>): 'utf-8' | 'utf-16le' | 'utf-16be' | 'windows-1252' {
  const [first] = chunks();
  const start = first?.toString('hex', 0, 2) ?? '';
  if (/^(fffe|..00)/.test(start)) return 'utf-16le';
  if (/^(feff|00)/.test(start)) return 'utf-16be';
  for (const bytes of wholeCharacters(chunks())) if (!isUtf8(bytes)) return 'windows-1252';
  return 'utf-8';
}

/** For each line, how it can be read. */
function* lineEncodings(chunks: Iterable<Buffer>): Generator<'ascii' | 'utf-8' | 'other'> {
  let line: 'ascii' | 'utf-8' | 'other' = 'ascii';
  for (const bytes of wholeCharacters(chunks)) {
    for (const [index, part] of bytes.toString('latin1').split('\n').entries()) {
      if (index > 0) {
        yield line;
        line = 'ascii';
      }
      if (line !== 'other' && /[\x80-\xff]/.test(part)) line = isUtf8(Buffer.from(part, 'latin1')) ? 'utf-8' : 'other';
    }
  }
  yield line;
}

/** Two files joined, one UTF-8 and one not: whichever way it is read, some of its names come out wrong. */
function refuseMixedEncodings(chunks: Iterable<Buffer>, file: string): void {
  const firstLines = new Map<string, number>();
  let line = 0;
  for (const encoding of lineEncodings(chunks)) {
    line++;
    if (!firstLines.has(encoding)) firstLines.set(encoding, line);
  }
  if (firstLines.has('utf-8'))
    throw invalid(`${file}:${firstLines.get('other')}: this line is not UTF-8, while other lines are`);
}

/** As `decodeFile`, for a file too large to hold. The first chunk must have its first two bytes. */
export async function decodeChunks(chunks: Chunks<Buffer>, file: string): Promise<Chunks<string>> {
  const encoding = encodingOf(chunks);
  if (encoding === 'windows-1252') refuseMixedEncodings(chunks(), file);
  const iconv = (await import('iconv-lite')).default;
  const notText = (): Problem =>
    invalid(`${file}: has NUL bytes or is cut off, so it is not a text file in a known encoding`);
  function* decode(): Generator<string> {
    const decoder = iconv.getDecoder(encoding);
    let size = 0;
    let halfPair = '';
    for (const bytes of chunks()) {
      size += bytes.length;
      const text = halfPair + decoder.write(bytes);
      halfPair = /[\ud800-\udbff]/.test(text.slice(-1)) ? text.slice(-1) : '';
      yield text.slice(0, text.length - halfPair.length);
    }
    if (encoding.startsWith('utf-16') && size % 2 === 1) throw notText();
    yield halfPair + (decoder.end() ?? '');
  }
  for (const text of decode()) if (!isCleanText(text)) throw notText();
  return decode;
}

/** A file as editors and spreadsheets save it: UTF-8 or UTF-16, with or without a BOM, or Windows-1252. */
export async function decodeFile(bytes: Buffer, file: string): Promise<string> {
  return [...(await decodeChunks(() => [bytes], file))()].join('');
}
