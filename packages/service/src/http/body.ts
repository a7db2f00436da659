import type Koa from 'koa';
import rawBody from 'raw-body';
import { invalid, Problem } from '../problem.js';
import { isCleanText, strictUtf8 } from '../text.js';

const MAX_BODY_BYTES = 65_536;

export async function readBody(ctx: Koa.Context): Promise<Buffer> {
  if ((ctx.get('content-encoding') || 'identity') !== 'identity') {
    throw new Problem(415, 'invalid_request', 'Send the body uncompressed');
  }
  try {
    return await rawBody(ctx.req, { limit: MAX_BODY_BYTES, length: ctx.request.length ?? null });
  } catch (error) {
    if ((error as rawBody.RawBodyError).status !== 413) throw invalid('The body was cut off');
    throw new Problem(413, 'invalid_request', `The body is larger than ${MAX_BODY_BYTES} bytes`, {
      Connection: 'close',
    });
  }
}

export async function readJson(ctx: Koa.Context): Promise<unknown> {
  if (!ctx.is('json', '+json')) throw new Problem(415, 'invalid_request', 'Send a JSON body, as application/json');
  const text = strictUtf8(await readBody(ctx), 'The body');
  try {
    return JSON.parse(text, (_name, value: unknown) => {
      if (typeof value === 'string' && !isCleanText(value)) throw invalid('The body has a NUL or a broken character');
      return value;
    });
  } catch (error) {
    // The parser's own message quotes the body.
    throw error instanceof Problem ? error : invalid('The body is not valid JSON');
  }
}

export type Parameters = Record<string, string | undefined>;

export function addParameter(parameters: Parameters, name: string, value: string): void {
  const shown = /^\w{1,40}$/.test(name) ? `The parameter ${name}` : 'A parameter';
  if (parameters[name] !== undefined) throw invalid(`${shown} is given twice`);
  if (value.includes('\0')) throw invalid(`${shown} has a NUL character`);
  parameters[name] = value;
}

/** As `URLSearchParams` decodes, except that broken UTF-8 throws instead of turning into U+FFFD. */
export function formDecode(text: string): string {
  if (!/[+%]/.test(text)) return text;
  return text.replaceAll('+', ' ').replace(/(?:%[0-9a-f]{2})+/gi, decodeURIComponent);
}

export function parseForm(text: string, parameters: Parameters = Object.create(null)): Parameters {
  for (const pair of text.split('&')) {
    if (pair === '') continue;
    const at = pair.includes('=') ? pair.indexOf('=') : pair.length;
    try {
      addParameter(parameters, formDecode(pair.slice(0, at)), formDecode(pair.slice(at + 1)));
    } catch (error) {
      throw error instanceof URIError ? invalid('A parameter is not valid UTF-8') : error;
    }
  }
  return parameters;
}

export async function readForm(ctx: Koa.Context): Promise<Parameters> {
  return parseForm(strictUtf8(await readBody(ctx), 'The body'));
}
