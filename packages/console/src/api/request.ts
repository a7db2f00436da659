import { authorizedFetch } from '../session/session.js';
import { settings } from '../settings.js';
import { faultsIn, notFromKeyturn, Refusal, whyUnanswered } from './refusal.js';

type Method = 'GET' | 'POST' | 'PUT' | 'PATCH' | 'DELETE';

export interface RequestOptions {
  body?: object | undefined;
  /** The ETag of the user or client as the operator saw it. */
  version?: string | undefined;
  force?: boolean | undefined;
}

export interface Versioned<Data> {
  data: Data;
  version: string | undefined;
}

/** A template whose values each stay one path segment or query value. */
export function path(parts: TemplateStringsArray, ...values: string[]): string {
  return String.raw(parts, ...values.map(encodeURIComponent));
}

/** URLs drop these from a path however they are encoded, so the request would reach something else. */
export const isDotSegment = (name: string): boolean => name === '.' || name === '..';

function unanswered(method: Method, reason: string): Error {
  const doubt = 'The change may or may not have been made: look before you try again.';
  return new Error(method === 'GET' ? reason : `${reason} ${doubt}`);
}

function jsonIn(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

const isError = (answer: unknown): answer is Record<'error' | 'error_description', string> =>
  answer instanceof Object && 'error' in answer && 'error_description' in answer;

export async function request<Data>(
  method: Method,
  url: string,
  { body, version, force }: RequestOptions = {},
): Promise<Versioned<Data>> {
  const dots = url.split('?')[0]?.split('/').find(isDotSegment);
  if (dots) throw new Error(`The name “${dots}” cannot be part of a URL, so this needs the command line.`);
  let response: Response;
  let answer: unknown;
  try {
    response = await authorizedFetch(`${settings.issuer}/admin${url}${force ? '?force=true' : ''}`, {
      method,
      headers: { ...(body && { 'content-type': 'application/json' }), ...(version && { 'if-match': version }) },
      body: body && JSON.stringify(body),
    });
    answer = jsonIn(await response.text());
  } catch (error) {
    const reason = whyUnanswered(error);
    throw reason ? unanswered(method, reason) : error;
  }
  if (!response.ok && isError(answer)) throw new Refusal(answer.error, faultsIn(answer.error_description, body));
  if (!response.ok || (answer === undefined && response.status !== 204))
    throw unanswered(method, notFromKeyturn(response));
  return { data: answer as Data, version: response.headers.get('etag') ?? undefined };
}

export async function admin<Data = void>(method: Method, url: string, options?: RequestOptions): Promise<Data> {
  return (await request<Data>(method, url, options)).data;
}

/** Calls a route below one user or client. It is refused if that has changed since it was read. */
export type Send = <Data = void>(method: Method, suffix: string, options?: RequestOptions) => Promise<Data>;

export function senderFor(url: string, version: string | undefined): Send {
  // With no version to send, the server could not refuse a stale edit.
  if (!version)
    return () =>
      Promise.reject(
        new Error(
          'Something in front of the server removes its ETag headers. Without them, the console changes no user or client.',
        ),
      );
  return (method, suffix, options) => admin(method, url + suffix, { ...options, version });
}
