import { plainText } from '../users/fields.js';

/** A browser runs or opens these by itself, so they cannot lead to an app. */
const BROWSER_SCHEMES = /^(javascript|vbscript|data|blob|file|filesystem|about|view-source|ftp|wss?):/i;
const LOOPBACK_PORT = /^(http:\/\/(?:127\.0\.0\.1|\[::1\]|localhost)):\d+(?=[/?]|$)/;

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

/** As browsers and web views send it in `Origin`. */
export const webOrigin = plainText(255).refine(
  (text) =>
    isWebUri(text)
      ? URL.parse(text)?.origin === text && !text.includes('*')
      : /^[a-z][a-z\d+.-]*:\/\/[\w.-]+(:\d+)?$/.test(text) && !BROWSER_SCHEMES.test(text),
  'must be an origin with no path, such as https://app.example.org or capacitor://localhost',
);

/** An exact match, except that a loopback URI which is registered with no port takes any (RFC 8252 §7.3). */
export function isRegisteredUri(registered: readonly string[], uri: string): boolean {
  return URL.canParse(uri) && (registered.includes(uri) || registered.includes(uri.replace(LOOPBACK_PORT, '$1')));
}
