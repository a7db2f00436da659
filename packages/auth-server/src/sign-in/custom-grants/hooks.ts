import { invalid } from '@keyturn/service/problem';
import { z } from 'zod';
import { isCustomGrantName } from '../../clients/client.js';
import type { CustomGrantHook, CustomGrantRequest } from '../../embedding.js';
import { username } from '../../users/fields.js';
import { jsonEndpoint, readAnswer } from '../json-endpoint.js';
import { BAD_GRANT_NAME, type CustomGrantOptions, customGrantOptions } from './settings.js';

/**
 * `odd`: the hook answered, and neither yes nor no. Many a service meets a wrong code with 400 or an exception, so
 * that counts as a guess. `silent`: it gave no answer at all.
 */
export type HookAnswer =
  { outcome: 'named'; username: string } | { outcome: 'refused' } | { outcome: 'odd' | 'silent'; cause: unknown };

type Ask = (request: CustomGrantRequest) => Promise<HookAnswer>;

/** A grant type that an operator's hook decides. */
export interface CustomGrant extends Pick<CustomGrantOptions, 'identifiedBy' | 'otpParameter' | 'admitUnchecked'> {
  name: string;
  ask: Ask;
}

const named = z.object({ username });
const GATEWAY_STATUSES = [502, 503, 504];

async function answerIn(response: Response): Promise<HookAnswer> {
  const { status } = response;
  if (status === 200) return { outcome: 'named', ...(await readAnswer(response, named, '{username}')) };
  await response.body?.cancel();
  if (status === 401) return { outcome: 'refused' };
  return {
    outcome: GATEWAY_STATUSES.includes(status) ? 'silent' : 'odd',
    cause: new Error(`The hook answered ${status}`),
  };
}

function urlHook(url: string, timeoutMs: number): Ask {
  const post = jsonEndpoint(url, timeoutMs);
  return (request) =>
    post(request).then(
      (response) => answerIn(response).catch((cause: unknown) => ({ outcome: 'odd', cause })),
      (cause: unknown) => ({ outcome: 'silent', cause }),
    );
}

async function callHook(hook: CustomGrantHook, request: CustomGrantRequest): Promise<HookAnswer> {
  try {
    const answer = await hook(request);
    if (answer === undefined || answer === null) return { outcome: 'refused' };
    const { data } = named.safeParse(answer);
    return data
      ? { outcome: 'named', ...data }
      : { outcome: 'odd', cause: new Error('The hook returned neither {username} nor undefined') };
  } catch (error) {
    // Its message may quote the parameters.
    return { outcome: 'odd', cause: new Error(`The hook threw ${error instanceof Error ? error.name : 'a value'}`) };
  }
}

function embeddedHook(hook: CustomGrantHook, timeoutMs: number): Ask {
  return (request) => {
    let timer: NodeJS.Timeout;
    const late = new Promise<HookAnswer>((resolve) => {
      timer = setTimeout(() => resolve({ outcome: 'silent', cause: new Error('The hook timed out') }), timeoutMs);
    });
    return Promise.race([callHook(hook, request), late]).finally(() => clearTimeout(timer));
  };
}

function askerOf(name: string, { url, timeout }: CustomGrantOptions, hook: CustomGrantHook | undefined): Ask {
  if (!isCustomGrantName(name)) throw invalid(`The name of the custom grant ${name} ${BAD_GRANT_NAME}`);
  if (url && hook)
    throw invalid(`The custom grant ${name} has both a url and a function passed to startServer; keep one`);
  if (url) return urlHook(url, timeout);
  if (typeof hook !== 'function')
    throw invalid(`The custom grant ${name} needs a url, or a function passed to startServer`);
  return embeddedHook(hook, timeout);
}

/** Those of the settings, and those of an embedding program, whose options the settings may give. */
export function configuredGrants(
  settings: Readonly<Record<string, CustomGrantOptions>>,
  own: Readonly<Record<string, CustomGrantHook>> = {},
): Map<string, CustomGrant> {
  const [options, hooks] = [new Map(Object.entries(settings)), new Map(Object.entries(own))];
  return new Map(
    [...new Set([...options.keys(), ...hooks.keys()])].map((name) => {
      const given = options.get(name) ?? customGrantOptions.parse({});
      const { identifiedBy, otpParameter, admitUnchecked } = given;
      return [name, { name, identifiedBy, otpParameter, admitUnchecked, ask: askerOf(name, given, hooks.get(name)) }];
    }),
  );
}
