import type Koa from 'koa';
import rawBody from 'raw-body';
import { decoderFor, typeParameter } from '../charset.js';
import { type Parameters, parseFormBody } from '../form.js';
import { invalid, Problem } from '../problem.js';
import { isCleanText } from '../text.js';
import { HttpError } from './errors.js';

const MAX_BODY_BYTES = 65_536;

export async function readBody(ctx: Koa.Context): Promise<Buffer> {
  if ((ctx.get('content-encoding') || 'identity') !== 'identity') {
    throw new HttpError(415, 'invalid_request', 'Send the body uncompressed');
  }
  try {
    return await rawBody(ctx.req, { limit: MAX_BODY_BYTES, length: ctx.request.length ?? null });
  } catch (error) {
    if ((error as rawBody.RawBodyError).status !== 413) throw invalid('The body was cut off');
    throw new HttpError(413, 'invalid_request', `The body is larger than ${MAX_BODY_BYTES} bytes`, {
      Connection: 'close',
    });
  }
}

/** With `isOptional`, no body at all is read as `{}`. */
export async function readJson(ctx: Koa.Context, { isOptional = false } = {}): Promise<unknown> {
  const optional = isOptional ? await readBody(ctx) : undefined;
  if (optional?.length === 0) return {};
  if (!ctx.is('json', '+json')) throw new HttpError(415, 'invalid_request', 'Send a JSON body, as application/json');
  const body = optional ?? (await readBody(ctx));
  const decode = await decoderFor(typeParameter(ctx.get('content-type'), 'charset'));
  const text = decode(body, 'The body');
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

export async function readForm(ctx: Koa.Context): Promise<Parameters> {
  return parseFormBody(await readBody(ctx), ctx.get('content-type'));
}
