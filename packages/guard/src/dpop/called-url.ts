// Which method and URL a caller used, and whether a proof names them.
import { invalidProof } from '../errors.js';
import type { GuardRequest } from '../request.js';

/** What Koa's context and the requests of Express and Fastify add. */
interface FrameworkRequest extends GuardRequest {
  /** From before any router or rewrite changed `url`. */
  readonly originalUrl?: string;
  /** From before Express's method-override changed `method`. */
  readonly originalMethod?: string;
  readonly hostname?: string;
  readonly socket?: { readonly encrypted?: boolean; readonly remoteAddress?: string };
  readonly app?: {
    get?(setting: 'trust proxy fn'): ((address: string | undefined, hop: number) => boolean) | undefined;
  };
}

/** Where callers reach the API: an origin, and the path that a proxy takes off. */
export interface PublicBase {
  origin: string;
  path: string;
}

/** Koa gives an authenticator Node's own request, and keeps what it knows of it in the context. */
export const koaContexts = new WeakMap<GuardRequest, GuardRequest>();

export function publicBaseOf(url: string): PublicBase {
  const { origin, pathname } = new URL(url);
  return { origin, path: pathname.replace(/\/$/, '') };
}

/** `X-Forwarded-Host` counts only where the framework has been told to trust the proxy. */
function hostOf(request: FrameworkRequest): unknown {
  const { headers } = request;
  const own = headers.host ?? headers[':authority'];
  const trusts = request.app?.get?.('trust proxy fn');
  // Fastify 4 has the host, with its port, in `hostname`.
  if (!trusts) return request.host ?? request.hostname ?? own;
  // Express 4's own `host` drops the port.
  const forwarded = trusts(request.socket?.remoteAddress, 0) && headers['x-forwarded-host'];
  return forwarded ? String(forwarded).split(',', 1)[0]?.trim() : own;
}

function baseFrom(request: FrameworkRequest): PublicBase[] {
  const protocol = request.protocol ?? (request.socket?.encrypted ? 'https' : 'http');
  const origin = httpOrigin(URL.parse(`${protocol}://${hostOf(request) ?? ''}`));
  return origin ? [{ origin, path: '' }] : [];
}

/** A WebSocket's handshake is an HTTP request, whichever way its URL is spelled. */
function httpOrigin(url: URL | null): string | undefined {
  return url && /^(http|ws)s?:$/.test(url.protocol) ? url.origin.replace(/^ws/, 'http') : undefined;
}

/**
 * RFC 3986 §6.2.2, but for dot segments. A router may give `/admin/../public` to `/admin/*`, so a proof for `/public`
 * must not fit it. nginx decodes a path whose prefix it takes off, so the marks that separate nothing in a path count
 * the same either way. `/` and `;` do not.
 */
function normalized(path: string): string {
  return path.replace(/%([\da-f]{2})|[^\w.~!$&'()*+,;=:@/-]/gi, (text, hex?: string) => {
    const code = hex ? Number.parseInt(hex, 16) : text.charCodeAt(0);
    const character = String.fromCharCode(code);
    return /[\w.~!$&'()*+,=:@-]/.test(character) ? character : `%${code.toString(16).padStart(2, '0')}`;
  });
}

/** The origin and the path are compared apart, so that no `Host` header can supply a part of the path. */
export function requireSameCall(given: GuardRequest, publicBases: PublicBase[], htm: unknown, htu: unknown): void {
  const request: FrameworkRequest = koaContexts.get(given) ?? given;
  const [method, target] = [request.originalMethod ?? request.method, request.originalUrl ?? request.url];
  if (!method || !target) throw invalidProof("The proof cannot be checked without the request's method and URL");
  if (htm !== method) throw invalidProof("The proof's htm is not this request's method");
  const named = typeof htu === 'string' ? URL.parse(htu) : null;
  const origin = httpOrigin(named);
  if (!named || !origin) throw invalidProof("The proof's htu is not an HTTP URL");
  const known = publicBases.length > 0 ? publicBases : baseFrom(request);
  const bases = known.filter((base) => base.origin === origin);
  if (bases.length === 0) {
    const own = known[0]?.origin.slice(0, 255) ?? 'unknown';
    throw invalidProof(`The proof's htu has another scheme, host or port than this API's public URL, which is ${own}`);
  }
  // RFC 9112 §3.2.2: a request line may have a whole URL.
  const path = target.replace(/^https?:\/\/[^/?#]*|[?#].*/gis, '') || '/';
  // The root of an API that is under a path has two spellings, which the proxy makes one.
  const isRoot = (base: PublicBase): boolean => path === '/' && named.pathname === base.path;
  if (!bases.some((base) => isRoot(base) || normalized(base.path + path) === normalized(named.pathname)))
    throw invalidProof("The proof's htu is not this request's path");
}
