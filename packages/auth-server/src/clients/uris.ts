import { plainText } from '../users/fields.js';

/** A browser runs or opens these by itself, so they cannot lead to an app. */
const BROWSER_SCHEMES = /^(javascript|vbscript|data|blob|file|filesystem|about|view-source|ftp|wss?):/i;
const LOOPBACK = /^(http:\/\/(?:127\.0\.0\.1|\[::1\]|localhost))(?::\d+)?(?=[/?]|$)/;

export const isWebUri = (uri: string): boolean => /^https?:/i.test(uri);

// A scheme with no dot needs a slash after it, or localhost:3000/back would pass as the scheme "localhost".
export const redirectUri = plainText(2048).refine(
  (text) =>
    URL.canParse(text) &&
    !text.includes('#') &&
    !BROWSER_SCHEMES.test(text) &&
    /^(https?:|[a-z][\w+-]*(\.[\w.+-]+:|:\/))/i.test(text),
  'must be an http(s) URL, or have an app’s own scheme as in com.example.app:/back or shopapp://done, with no #fragment',
);

/** One that Keyturn calls. It is shown to operators and logged, so it holds no credentials. */
export const calledUrl = plainText(2048).refine((text) => {
  const url = URL.parse(text);
  return /^https?:\/\//i.test(text) && url?.username === '' && url.password === '' && !text.includes('#');
}, 'must be an http(s) URL with no credentials or #fragment');

/** As browsers and web views send it in `Origin`. */
export const webOrigin = plainText(255).refine(
  (text) =>
    isWebUri(text)
      ? URL.parse(text)?.origin === text && !text.includes('*')
      : /^[a-z][a-z\d+.-]*:\/\/[\w.-]+(:\d+)?$/.test(text) && !BROWSER_SCHEMES.test(text),
  'must be an origin as browsers send it, with no path or default port, such as https://app.example.org or capacitor://localhost',
);

export const isLoopbackUri = (uri: string): boolean => LOOPBACK.test(uri);

export const hasAppScheme = (uris: readonly string[]): boolean => !uris.every(isWebUri);

/**
 * An exact match, except that a native app chooses its loopback port (RFC 8252 §7.3). A URI that is registered with a
 * port is bound to it, as a web app's on a developer's machine is, unless a scheme of its own shows that it is an app.
 */
export function isRegisteredUri(registered: readonly string[], uri: string): boolean {
  const withoutPort = (text: string): string => text.replace(LOOPBACK, '$1');
  const anyPort = hasAppScheme(registered) ? registered.map(withoutPort) : registered;
  return URL.canParse(uri) && (registered.includes(uri) || anyPort.includes(withoutPort(uri)));
}

export const CONSOLE_CLIENT = 'keyturn-console';

export const consoleUrl = (issuer: string): string => `${issuer.replace(/\/$/, '')}/console/`;

/**
 * Where a page can send someone back to a web app: the front page of one of its registered URIs, `preferred` if that is
 * one. The URI itself would only show the app's complaint about a missing code.
 */
export function frontPageOf(registered: readonly string[], issuer: string, preferred?: string): string | undefined {
  const uri = preferred && isRegisteredUri(registered, preferred) ? preferred : registered.find(isWebUri);
  if (!uri || !isWebUri(uri)) return undefined;
  // The console shares its origin with these pages.
  return uri === consoleUrl(issuer) ? uri : `${new URL(uri).origin}/`;
}
