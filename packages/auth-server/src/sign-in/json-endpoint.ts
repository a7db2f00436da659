import { readAtMost } from '@keyturn/service/answer';
import type { z } from 'zod';

/** Room for the most authorities that a source may give. */
const MAX_ANSWER_BYTES = 1_048_576;

/** Posts JSON to an operator's service. Credentials in the URL become Basic ones, and no redirect is followed. */
export function jsonEndpoint(url: string, timeoutMs: number): (body: object) => Promise<Response> {
  const target = new URL(url);
  const headers: Record<string, string> = { 'content-type': 'application/json', accept: 'application/json' };
  if (target.username) {
    headers.authorization = `Basic ${Buffer.from(decodeURIComponent(`${target.username}:${target.password}`)).toString('base64')}`;
    target.username = target.password = '';
  }
  return (body) =>
    fetch(target, {
      method: 'POST',
      headers,
      body: JSON.stringify(body),
      redirect: 'manual',
      signal: AbortSignal.timeout(timeoutMs),
    });
}

/** `form` describes the schema, for the error. */
export async function readAnswer<Schema extends z.ZodType>(
  response: Response,
  schema: Schema,
  form: string,
): Promise<z.output<Schema>> {
  const bytes = await readAtMost(response, MAX_ANSWER_BYTES);
  if (!bytes) throw new Error(`The answer is larger than ${MAX_ANSWER_BYTES} bytes`);
  try {
    return schema.parse(JSON.parse(bytes.toString() || '{}'));
  } catch {
    // A proxy's or a login page's 200 must not sign anyone in. The parser's message would quote the answer.
    throw new Error(`The answer is not JSON of the form ${form}`);
  }
}
