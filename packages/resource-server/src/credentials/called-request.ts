import type { IncomingMessage } from 'node:http';
import type { GuardRequest } from '@keyturn/guard';
import type { RequestLine } from '../gateway/decision.js';
import { originReader } from '../origin.js';
import type { Settings } from '../settings.js';

/** For a call to forward auth: the requests that the proxy asks about. */
export const askedAbout = new WeakMap<IncomingMessage, RequestLine[]>();

/** A request as its caller made it, before any proxy. That is the one that a DPoP proof names. */
export function calledRequestReader(settings: Settings): (request: IncomingMessage) => GuardRequest {
  const originOf = originReader(settings);
  return (request) => {
    const { headers } = request;
    const { protocol, host, path } = originOf(request);
    const [line, other = line] = askedAbout.get(request) ?? [];
    if (!line) return { headers, protocol, host, method: request.method, url: path + request.url };
    const { method, target } = line;
    // Where two forms name two requests, no proof is for both.
    if (other?.method !== method || other.target !== target) return { headers, url: target };
    // The proxy that asks may be the one that takes the path off, and then it names the request from before that.
    const hasPath = target.startsWith(path) && /^([/?]|$)/.test(target.slice(path.length));
    return { headers, protocol, host, method, url: hasPath ? target : path + target };
  };
}
