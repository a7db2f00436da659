import { isUtf8 } from 'node:buffer';
import { MIMEType } from 'node:util';
import { invalid } from './problem.js';
import { isCleanText, strictUtf8 } from './text.js';

/** Turns bytes into text, or refuses them. `what` names them in the error. */
export type Decoder = (bytes: Buffer, what: string) => string;

/** ASCII is a part of UTF-8, and some libraries declare it whatever they send. */
const UTF_8 = /^\W*(utf[-_]?8|(us-)?ascii|)\W*$/i;
const FORM_SYNTAX = 'a=1&b+c%2F';

/** A parameter of a Content-Type, in any letter case and with or without quotes. */
export function typeParameter(contentType: string | undefined, name: string): string | undefined {
  try {
    return new MIMEType(contentType ?? '').params.get(name) ?? undefined;
  } catch {
    return undefined;
  }
}

/**
 * Valid UTF-8 is read as that whatever is declared, as in every release: Java's HTTP libraries declare Latin-1 by default
 * for forms that the app has encoded in UTF-8. The declared charset reads the rest.
 */
export async function decoderFor(charset = ''): Promise<Decoder> {
  if (UTF_8.test(charset)) return strictUtf8;
  const iconv = (await import('iconv-lite')).default;
  return (bytes, what) => {
    if (isUtf8(bytes)) return strictUtf8(bytes, what);
    const shown = /^[\w.:-]{1,40}$/.test(charset) ? `The charset ${charset}` : 'The declared charset';
    // iconv-lite also knows UTF-16 and base64, in which the signs between the fields would not be themselves.
    if (!iconv.encodingExists(charset) || iconv.decode(Buffer.from(FORM_SYNTAX), charset) !== FORM_SYNTAX)
      throw invalid(`${shown} is not supported; send UTF-8 or ISO-8859-1`);
    const text = iconv.decode(bytes, charset);
    if (text.includes('\ufffd') || !isCleanText(text))
      throw invalid(`${what} is not valid in the charset that is declared for it`);
    return text;
  };
}
