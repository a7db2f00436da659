import type { IssuerOptions } from '../options.js';
import type { Connection } from './connection.js';

export interface Endpoints {
  jwks: string;
  feed?: string | undefined;
  introspection?: string | undefined;
}

export async function discover(options: IssuerOptions, connection: Connection): Promise<Endpoints> {
  if (options.jwksUri) return { jwks: options.jwksUri };
  const { origin, pathname } = new URL(options.issuer);
  const path = pathname.replace(/\/$/, '');
  let answer = await connection.request(`${origin}${path}/.well-known/openid-configuration`);
  if (answer.status === 404) {
    answer = await connection.request(`${origin}/.well-known/oauth-authorization-server${path}`);
  }
  const { status, body } = answer;
  if (status !== 200) throw new Error(`Discovery at ${options.issuer} answered ${status}`);
  // RFC 8414 §3.3
  if (body.issuer !== options.issuer) {
    throw new Error(`The issuer calls itself ${JSON.stringify(body.issuer)}, not ${options.issuer}`);
  }
  const url = (name: string): string | undefined => (typeof body[name] === 'string' ? body[name] : undefined);
  const jwks = url('jwks_uri');
  if (!jwks) throw new Error(`Discovery at ${options.issuer} has no jwks_uri`);
  return {
    jwks,
    feed: options.revocations === false ? undefined : url('revocation_feed_endpoint'),
    introspection: url('introspection_endpoint'),
  };
}
