import type { IncomingHttpHeaders } from 'node:http';
import { decoderFor, typeParameter } from '@keyturn/service/charset';
import { invalid } from '@keyturn/service/problem';

/** Stands for a part's charset, by its place in a list. */
const CHARSET_TYPE = 'charset/';

/**
 * busboy would decode a part that declares a charset by itself: Windows-1252 as Latin-1, and most others as nothing.
 * It passes a part's type on, but not its charset, so the charset is moved into the type.
 */
function liftCharsets(body: Buffer, boundary: string): { bytes: Buffer; charsets: string[] } {
  const charsets: string[] = [];
  const lift = (line: string, type: string): string => {
    const charset = typeParameter(type, 'charset');
    return charset === undefined ? line : `Content-Type: ${CHARSET_TYPE}${charsets.push(charset) - 1}`;
  };
  const parts = body
    .toString('latin1')
    .split(`--${boundary}\r\n`)
    .map((part) => {
      const end = Math.max(0, part.indexOf('\r\n\r\n'));
      return part.slice(0, end).replace(/^content-type:(.*)$/gim, lift) + part.slice(end);
    });
  return { bytes: Buffer.from(parts.join(`--${boundary}\r\n`), 'latin1'), charsets };
}

/** Each field is read in its own charset, or else in the request's. */
export async function multipartFields(headers: IncomingHttpHeaders, body: Buffer): Promise<[string, string][]> {
  const { default: busboy } = await import('busboy');
  const { bytes, charsets } = liftCharsets(body, typeParameter(headers['content-type'], 'boundary') ?? '');
  const parts: { name: string; value: string; mimeType: string }[] = [];
  await new Promise((resolve, reject) => {
    busboy({ headers, defCharset: 'latin1', limits: { files: 0 } })
      .on('field', (name, value, { mimeType }) => parts.push({ name, value: value ?? '', mimeType }))
      .on('filesLimit', reject)
      .on('error', reject)
      .on('close', resolve)
      .end(bytes);
  }).catch(() => {
    throw invalid('The multipart body is malformed, or has a file');
  });
  const fields: [string, string][] = [];
  for (const { name, value, mimeType } of parts) {
    const own = mimeType.startsWith(CHARSET_TYPE) ? charsets[Number(mimeType.slice(CHARSET_TYPE.length))] : undefined;
    const decode = await decoderFor(own ?? typeParameter(headers['content-type'], 'charset'));
    fields.push([name, decode(Buffer.from(value, 'latin1'), 'A parameter')]);
  }
  return fields;
}
