import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import { buffer } from 'node:stream/consumers';

export const basic = (name, secret) => `Basic ${Buffer.from(`${name}:${secret}`).toString('base64')}`;

/** Unlike `fetch`, it sends the path and headers exactly as given, and can choose its own loopback address. */
export async function send(url, { form, json, body, bearer, auth, headers, method, ...options } = {}) {
  const [, origin, path] = /^(\w+:\/\/[^/]+)(.*)$/s.exec(url);
  const given = form && Object.entries(form).filter(([, value]) => value !== undefined);
  const payload = form ? new URLSearchParams(given).toString() : json === undefined ? body : JSON.stringify(json);
  const request = (origin.startsWith('https') ? https : http).request(origin, {
    ...options,
    path: path || '/',
    method: method ?? (payload === undefined ? 'GET' : 'POST'),
    headers: {
      ...(payload !== undefined && {
        'content-type': `application/${json === undefined ? 'x-www-form-urlencoded' : 'json'}`,
      }),
      ...(bearer && { authorization: `Bearer ${bearer}` }),
      ...(auth && { authorization: basic(...auth) }),
      ...headers,
    },
  });
  const [response] = await once(request.on('error', () => {}).end(payload), 'response');
  const text = (await buffer(response)).toString();
  const isJson = text !== '' && /json/.test(response.headers['content-type'] ?? '');
  return { status: response.statusCode, headers: response.headers, text, body: isJson ? JSON.parse(text) : text };
}

/** `200`, or `400 invalid_grant`: what most assertions compare. */
export const outcome = ({ status, body }) => (body?.error ? `${status} ${body.error}` : String(status));

export function tally(answers) {
  const counts = {};
  for (const name of answers.map(outcome)) counts[name] = (counts[name] ?? 0) + 1;
  return counts;
}

export const atOnce = (count, make) => Promise.all(Array.from({ length: count }, (_, index) => make(index)));
