import { codeOf, messageOf } from '../problem.js';

const VERIFIED_AS_FULL = /(?<=[?&]sslmode=)(prefer|require|verify-ca)(?=[&#]|$)/g;

/**
 * pg 8 reads these modes as `verify-full`, and says in a process warning that pg 9 will not. Spelling it out ends the
 * warning, and keeps an upgrade of pg from switching verification off.
 */
export function withExplicitSslMode(url: string): string {
  return /[?&]uselibpqcompat=true([&#]|$)/.test(url) ? url : url.replace(VERIFIED_AS_FULL, 'verify-full');
}

const UNLIKE_PSQL = 'Unlike psql, Keyturn reads sslmode=prefer, require and verify-ca as verify-full';
const OPT_OUT = 'To encrypt without checking who answers, use sslmode=no-verify';

function adviceFor(error: unknown): string | undefined {
  const [code, message] = [codeOf(error), messageOf(error)];
  if (code === 'ERR_TLS_CERT_ALTNAME_INVALID')
    return `The server's certificate is for another host name. ${UNLIKE_PSQL}. Connect by a name that it has, or check only its CA with uselibpqcompat=true&sslmode=verify-ca&sslrootcert=/path/to/ca.pem. ${OPT_OUT}`;
  if (/^CERT_(HAS_EXPIRED|NOT_YET_VALID)$/.test(code))
    return `Renew the server's certificate, or correct this machine's clock. ${OPT_OUT}`;
  if (/^(CERT_|UNABLE_TO_(GET|VERIFY)_)|SELF_SIGNED_CERT/.test(code))
    return `The server's certificate is not from a CA that is trusted here. ${UNLIKE_PSQL}. Add sslrootcert=/path/to/ca.pem to the URL, with the CA that signed it. ${OPT_OUT}`;
  if (/does not support SSL/.test(message))
    return 'Keyturn never falls back to plain text, not even with sslmode=prefer. Switch TLS on at the server, or use sslmode=disable';
  if (code === '28000' && /no encryption|SSL off/.test(message))
    return 'If the server takes only TLS, add sslmode=verify-full to the URL, and for a private CA sslrootcert=/path/to/ca.pem';
  if (error instanceof Error && 'syscall' in error && (error.syscall === 'open' || code === 'EISDIR'))
    return "The URL's sslrootcert, sslcert or sslkey must name a PEM file that can be read. For a public CA, leave sslrootcert out";
  return undefined;
}

/** Why PostgreSQL could not be reached, and the ways out if the reason is TLS. */
export function describeConnectionFailure(error: unknown): string {
  const [reason, advice] = [messageOf(error) || codeOf(error), adviceFor(error)];
  return advice ? `${reason.trim()}. ${advice}` : reason;
}
