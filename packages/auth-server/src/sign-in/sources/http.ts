import { z } from 'zod';
import type { SignInResult, SignInSource } from '../../embedding.js';
import type { HttpSettings } from '../settings.js';

const MAX_ANSWER_BYTES = 65_536;

const answer = z.object({
  stableId: z.union([z.string(), z.int().transform(String)]).nullish(),
  authorities: z.array(z.string()).nullish(),
  attributes: z.record(z.string(), z.unknown()).nullish(),
});

const BY_STATUS: Record<number, SignInResult> = {
  401: { outcome: 'rejected', reason: 'bad-credentials' },
  403: { outcome: 'rejected', reason: 'disabled' },
  404: { outcome: 'unknown-user' },
  423: { outcome: 'rejected', reason: 'locked' },
};

async function readAnswer(response: Response): Promise<z.output<typeof answer>> {
  let bytes = Buffer.alloc(0);
  for await (const chunk of response.body ?? []) {
    bytes = Buffer.concat([bytes, chunk]);
    if (bytes.length > MAX_ANSWER_BYTES) throw new Error(`The answer is larger than ${MAX_ANSWER_BYTES} bytes`);
  }
  try {
    return answer.parse(JSON.parse(bytes.toString() || '{}'));
  } catch {
    // A proxy's or a login page's 200 must not sign anyone in. The parser's message would quote the answer.
    throw new Error('The answer is not JSON of the form {stableId?, authorities?, attributes?}');
  }
}

export function httpSource({ name, url, timeout, defaultAuthorities }: HttpSettings): SignInSource {
  const target = new URL(url);
  const headers: Record<string, string> = { 'content-type': 'application/json', accept: 'application/json' };
  if (target.username) {
    headers.authorization = `Basic ${Buffer.from(decodeURIComponent(`${target.username}:${target.password}`)).toString('base64')}`;
    target.username = target.password = '';
  }
  return {
    name,
    async signIn(username, password) {
      const body = JSON.stringify({ username, password });
      const response = await fetch(target, {
        method: 'POST',
        headers,
        body,
        redirect: 'error',
        signal: AbortSignal.timeout(timeout),
      });
      if (response.status === 200) {
        const { stableId, authorities, attributes } = await readAnswer(response);
        return {
          outcome: 'accepted',
          identity: {
            stableId: stableId ?? undefined,
            authorities: authorities?.length ? authorities : defaultAuthorities,
            attributes: attributes ?? undefined,
          },
        };
      }
      await response.body?.cancel();
      const result = BY_STATUS[response.status];
      if (!result) throw new Error(`The service answered ${response.status}`);
      return result;
    },
  };
}
