import type { Principal } from '@keyturn/guard';

/** Percent-encodes all but visible ASCII, and the separators, so that any name stays one piece of text. */
function encoded(text: string): string {
  return text.replace(/[^\x21-\x7e]|[%,+"]/gu, (character) =>
    Buffer.from(character).toString('hex').toUpperCase().replace(/../g, '%$&'),
  );
}

/** All seven, with no value for what is not known. A Spring server's tokens name no issuer: they count as `ownIssuer`'s. */
export function identityHeaders(principal: Principal | undefined, ownIssuer: string): [string, string | undefined][] {
  const one = (text: string | undefined): string | undefined => text && encoded(text);
  return [
    ['x-auth-user', one(principal?.username)],
    ['x-auth-subject', one(principal?.subject)],
    ['x-auth-issuer', principal && encoded(principal.issuer ?? ownIssuer)],
    ['x-auth-client', one(principal?.clientId)],
    ['x-auth-actor', one(principal?.actor)],
    ['x-auth-scopes', principal?.scopes.map(encoded).join(',')],
    ['x-auth-authorities', principal?.authorities.map(encoded).join(',')],
  ];
}

// CGI-style servers read "_" and "." as "-", so X_Auth_User would arrive as X-Auth-User.
const UNTRUSTED =
  /^(x.auth.(user|client|actor|scopes|authorities|subject|issuer)|x.(http.)?method(.override)?|x.(original|rewrite|forwarded).(url|uri|method|prefix|path)|forwarded|x.forwarded.(for|host|proto|port|scheme|ssl)|x.real.ip)$/;

/** Whether a header would let a caller name a user, or another method, path or origin than the one that was judged. */
export function isUntrustedHeader(name: string): boolean {
  return UNTRUSTED.test(name);
}
