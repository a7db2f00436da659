import { z } from 'zod';
import type { SignInResult, SignInSource } from '../../embedding.js';
import { jsonEndpoint, readAnswer } from '../json-endpoint.js';
import type { HttpSettings } from '../settings.js';

const ANSWER_FORM = '{stableId?, authorities?, attributes?}';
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

export function httpSource({ name, url, timeout, defaultAuthorities }: HttpSettings): SignInSource {
  const post = jsonEndpoint(url, timeout);
  return {
    name,
    async signIn(username, password) {
      const response = await post({ username, password });
      if (response.status === 200) {
        const { stableId, authorities, attributes } = await readAnswer(response, answer, ANSWER_FORM);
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
