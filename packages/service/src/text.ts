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

function utf16Order(bytes: Buffer): 'utf-16le' | 'utf-16be' | undefined {
  if ((bytes[0] === 0xff && bytes[1] === 0xfe) || (bytes[0] && bytes[1] === 0)) return 'utf-16le';
  if ((bytes[0] === 0xfe && bytes[1] === 0xff) || (bytes[0] === 0 && bytes[1])) return 'utf-16be';
  return undefined;
}

/** A file as editors and spreadsheets save it: UTF-8 or UTF-16, with or without a BOM, or Windows-1252. */
export async function decodeFile(bytes: Buffer, file: string): Promise<string> {
  const encoding = utf16Order(bytes) ?? (isUtf8(bytes) ? 'utf-8' : undefined);
  let text: string;
  if (encoding) {
    try {
      text = new TextDecoder(encoding, { fatal: true }).decode(bytes);
    } catch {
      throw invalid(`${file}: starts as ${encoding} but is broken or cut off`);
    }
  } else {
    const lines = bytes.toString('latin1').split('\n');
    const isLineUtf8 = (line: string): boolean => isUtf8(Buffer.from(line, 'latin1'));
    if (lines.some((line) => /[\x80-\xff]/.test(line) && isLineUtf8(line))) {
      const line = lines.findIndex((text) => !isLineUtf8(text)) + 1;
      throw invalid(`${file}:${line}: this line is not UTF-8, while other lines are`);
    }
    // Node's own decoder reads Windows-1252 as Latin-1 in some releases.
    text = (await import('iconv-lite')).default.decode(bytes, 'windows-1252');
  }
  if (text.includes('\0')) throw invalid(`${file}: has NUL bytes, so it is not a text file in a known encoding`);
  return text;
}
