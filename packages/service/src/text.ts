import { isUtf8 } from 'node:buffer';
import { invalid } from './problem.js';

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

/** Not a statistical detector, whose wrong guess would change a name or a password in silence. */
function encodingOf(bytes: Buffer): string {
  const start = bytes.toString('hex', 0, 2);
  if (/^(fffe|..00)/.test(start)) return 'utf-16le';
  if (/^(feff|00)/.test(start)) return 'utf-16be';
  return isUtf8(bytes) ? 'utf-8' : 'windows-1252';
}

/** Two files joined, one UTF-8 and one not: whichever way it is read, some of its names come out wrong. */
function refuseMixedEncodings(bytes: Buffer, file: string): void {
  const lines = bytes.toString('latin1').split('\n');
  const isLineUtf8 = (line: string): boolean => isUtf8(Buffer.from(line, 'latin1'));
  if (!lines.some((line) => /[\x80-\xff]/.test(line) && isLineUtf8(line))) return;
  throw invalid(
    `${file}:${lines.findIndex((line) => !isLineUtf8(line)) + 1}: this line is not UTF-8, while other lines are`,
  );
}

/** A file as editors and spreadsheets save it: UTF-8 or UTF-16, with or without a BOM, or Windows-1252. */
export async function decodeFile(bytes: Buffer, file: string): Promise<string> {
  const encoding = encodingOf(bytes);
  if (encoding === 'windows-1252') refuseMixedEncodings(bytes, file);
  const text = (await import('iconv-lite')).default.decode(bytes, encoding);
  if (!isCleanText(text) || (encoding.startsWith('utf-16') && bytes.length % 2 === 1))
    throw invalid(`${file}: has NUL bytes or is cut off, so it is not a text file in a known encoding`);
  return text;
}
