import type { IncomingMessage } from 'node:http';
import { isIPv6 } from 'node:net';
import { trustedPeerTest } from '@keyturn/service/http/address';
import type { Settings } from './settings.js';

/** The scheme and host that the caller asked for. */
export interface CalledOrigin {
  protocol: string;
  host: string;
  /** That of `publicUrl`, which a proxy in front takes off. */
  path: string;
  /** Whether `publicUrl` or a trusted proxy gave the host, and not the request's own `Host`. */
  isVouchedFor: boolean;
}

const HOST = /^([\w.-]+|\[[\da-f:.]+\])(:\d{1,5})?$/i;

/** A chain of proxies makes a list, in which the first is the one that the caller reached. */
const firstOf = ({ headers }: IncomingMessage, name: string): string =>
  String(headers[name] ?? '')
    .split(',', 1)[0]
    ?.trim() ?? '';

function ownHost({ headers: { host = '' }, socket }: IncomingMessage): string {
  if (HOST.test(host)) return host;
  const { localAddress = '', localPort } = socket;
  return `${isIPv6(localAddress) ? `[${localAddress}]` : localAddress}:${localPort}`;
}

/** The path of a base URL, to put before another: empty, or with no slash at its end. */
export function basePath(url: string | undefined): string {
  return url ? new URL(url).pathname.replace(/\/$/, '') : '';
}

export function originReader({ trustedProxies, publicUrl }: Settings): (request: IncomingMessage) => CalledOrigin {
  const path = basePath(publicUrl);
  if (publicUrl) {
    const { protocol, host } = new URL(publicUrl);
    return () => ({ protocol: protocol.slice(0, -1), host, path, isVouchedFor: true });
  }
  const isTrusted = trustedPeerTest(trustedProxies);
  return (request) => {
    const [protocol = '', host = ''] = isTrusted(request)
      ? // Traefik says ws or wss of a WebSocket.
        [
          firstOf(request, 'x-forwarded-proto').toLowerCase().replace(/^ws/, 'http'),
          firstOf(request, 'x-forwarded-host'),
        ]
      : [];
    const isVouchedFor = HOST.test(host);
    const ownProtocol = 'encrypted' in request.socket ? 'https' : 'http';
    return {
      protocol: /^https?$/.test(protocol) ? protocol : ownProtocol,
      host: isVouchedFor ? host : ownHost(request),
      path,
      isVouchedFor,
    };
  };
}
