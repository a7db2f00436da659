import type { IncomingHttpHeaders } from 'node:http';
import type { Principal } from '@keyturn/guard';

// CGI-style servers read "_" and "." as "-", so X_Auth_User would arrive as X-Auth-User.
const UNTRUSTED =
  /^(x.auth.(user|client|scopes|authorities|subject)|x.(http.)?method(.override)?|x.(original|rewrite|forwarded).(url|uri|method|prefix|path)|forwarded|x.forwarded.(for|host|proto|port)|x.real.ip)$/;

/** Percent-encodes all but visible ASCII, and the separators, so that any name stays one piece of text. */
function encoded(text: string): string {
  return text.replace(/[^\x21-\x7e]|[%,+"]/gu, (character) =>
    Buffer.from(character).toString('hex').toUpperCase().replace(/../g, '%$&'),
  );
}

export function identityHeaders(principal: Principal | undefined): Record<string, string> {
  if (!principal) return {};
  const { username, subject, clientId, scopes, authorities } = principal;
  return {
    ...(username !== undefined && { 'x-auth-user': encoded(username) }),
    ...(subject !== undefined && { 'x-auth-subject': encoded(subject) }),
    ...(clientId !== undefined && { 'x-auth-client': encoded(clientId) }),
    'x-auth-scopes': scopes.map(encoded).join(','),
    'x-auth-authorities': authorities.map(encoded).join(','),
  };
}

/** Removes what would let a caller name a user, or another method or path than the one that was judged. */
export function dropUntrustedHeaders(headers: IncomingHttpHeaders): void {
  // A header listed in Connection is for this hop alone; passed on, the list could strip the identity headers.
  const hopByHop = new Set([
    'connection',
    'keep-alive',
    'upgrade',
    'te',
    'proxy-authorization',
    'proxy-connection',
    'expect',
  ]);
  for (const name of Object.keys(headers)) if (hopByHop.has(name) || UNTRUSTED.test(name)) delete headers[name];
  // The upstream has no use for the user's password.
  if (/^basic /i.test(headers.authorization ?? '')) delete headers.authorization;
}
