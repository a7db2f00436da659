import type { Client } from '../clients/client.js';
import { authoritiesOf, profileOf, type User } from '../users/user.js';

export type TokenUser = Pick<User, 'id' | 'username' | 'email' | 'authorities' | 'profile' | 'admin' | 'tokenStamp'>;

/** What an access token stands for. */
export interface Access {
  client: Client;
  scopes: readonly string[];
  /** Absent for a client's own token. */
  session?: { id: string; user: TokenUser; amr: readonly string[] };
}

export interface TokenClaims {
  [claim: string]: unknown;
  client_id: string;
  jti: string;
  exp: number;
  sub?: string | undefined;
  sid?: string | undefined;
  aud?: readonly string[] | undefined;
  stamps?: string[];
  /** A refresh token's generation. */
  gen?: number;
}

/** Those of every profile, and those by which verifiers tell one kind of token from another. */
const RESERVED = new Set(
  `iss sub aud exp nbf iat jti client_id azp sid user_name preferred_username username scope scp authorities roles
   amr attributes stamps ati gen at_hash nonce cnf typ token_use token_type active error __proto__ toJSON`.split(/\s+/),
);

export function unreserved(claims: Record<string, unknown>): Record<string, unknown> {
  return Object.fromEntries(Object.entries(claims).filter(([name]) => !RESERVED.has(name)));
}

export function accessClaims({ client, scopes, session }: Access, iss: string, jti: string, iat: number): TokenClaims {
  const user = session?.user;
  const authorities = user ? authoritiesOf(user) : client.authorities;
  const claims: TokenClaims = {
    iss,
    sub: user?.id ?? client.id,
    // A client imported with no resource ids has none, which Spring's resource servers take to mean all of them.
    aud: client.audiences.length > 0 ? client.audiences : undefined,
    iat,
    exp: iat + Math.floor(client.accessTtlMs / 1000),
    jti,
    client_id: client.id,
    sid: session?.id,
    amr: session?.amr.length ? session.amr : undefined,
    attributes: user && profileOf(user).attributes,
    stamps: user ? [client.tokenStamp, user.tokenStamp] : [client.tokenStamp],
  };
  return Object.assign(
    claims,
    client.tokenProfile === 'rfc9068'
      ? { preferred_username: user?.username, scope: scopes.join(' '), roles: authorities }
      : { user_name: user?.username, scope: scopes, authorities },
  );
}
