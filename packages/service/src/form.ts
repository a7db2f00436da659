import { type Decoder, decoderFor, typeParameter } from './charset.js';
import { invalid } from './problem.js';
import { strictUtf8 } from './text.js';

export type Parameters = Record<string, string | undefined>;

export type Field = [name: string, value: string];

/** A repeat is refused, because two readers might each take a different one. */
export function collectParameters(fields: Iterable<Field>): Parameters {
  const parameters: Parameters = Object.create(null);
  for (const [name, value] of fields) {
    const shown = /^\w{1,40}$/.test(name) ? `The parameter ${name}` : 'A parameter';
    if (parameters[name] !== undefined) throw invalid(`${shown} is given twice`);
    if (value.includes('\0')) throw invalid(`${shown} has a NUL character`);
    parameters[name] = value;
  }
  return parameters;
}

/** URLSearchParams would turn what is not UTF-8 into U+FFFD, and so many passwords into one. */
function fieldsOf(form: Buffer, decode: Decoder): Field[] {
  const byteOf = (_escape: string, hex: string): string => String.fromCharCode(Number.parseInt(hex, 16));
  const read = (text: string): string =>
    decode(Buffer.from(text.replaceAll('+', ' ').replace(/%([0-9a-f]{2})/gi, byteOf), 'latin1'), 'A parameter');
  const fields = form.toString('latin1').split('&').filter(Boolean);
  return fields.map((field) => {
    const [name = '', ...value] = field.split('=');
    return [read(name), read(value.join('='))];
  });
}

/** A query string is always UTF-8. */
export const queryFields = (text: string): Field[] => fieldsOf(Buffer.from(text), strictUtf8);

/** A form is in the charset of its Content-Type. That holds for its percent-escapes as for its raw bytes. */
export async function bodyFields(body: Buffer, contentType: string | undefined): Promise<Field[]> {
  return fieldsOf(body, await decoderFor(typeParameter(contentType, 'charset')));
}

export function parseForm(text: string): Parameters {
  return collectParameters(queryFields(text));
}

export async function parseFormBody(body: Buffer, contentType: string | undefined): Promise<Parameters> {
  return collectParameters(await bodyFields(body, contentType));
}
