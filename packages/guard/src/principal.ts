import { invalidToken } from './errors.js';

export type Claims = Readonly<Record<string, unknown>>;

/** Who is calling. Frozen, because one object serves every request that carries the same token. */
export interface Principal {
  /** A stable id. Store this one, not the name. */
  readonly subject: string | undefined;
  /** Absent when a client calls on its own behalf. */
  readonly username: string | undefined;
  readonly clientId: string | undefined;
  readonly sessionId: string | undefined;
  readonly issuer: string | undefined;
  readonly scopes: readonly string[];
  /** Includes those that the role hierarchy implies. */
  readonly authorities: readonly string[];
  /** How the user signed in (RFC 8176). */
  readonly amr: readonly string[];
  readonly attributes: Claims;
  readonly claims: Claims;
}

export interface ClaimMapping {
  /** A claim name or dotted path, such as `realm_access.roles`. Default: `authorities`, then `roles`. */
  authoritiesClaim?: string;
  /** Put before each authority read, such as `ROLE_`. */
  authorityPrefix?: string;
  /** The claim that makes a token a user's. Default: `user_name`, then `preferred_username`. */
  usernameClaim?: string;
  /** `{ ROLE_ADMIN: ['ROLE_USER'] }` gives every admin the user role too, transitively. */
  roleHierarchy?: Readonly<Record<string, readonly string[]>>;
}

const NONE: readonly string[] = Object.freeze([]);
const NO_ATTRIBUTES: Claims = Object.freeze({});

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

function claimAt(claims: Claims, path: string): unknown {
  // A namespaced claim, such as a URL, has dots of its own.
  if (Object.hasOwn(claims, path)) return claims[path];
  return path
    .split('.')
    .reduce<unknown>((at, name) => (isRecord(at) && Object.hasOwn(at, name) ? at[name] : undefined), claims);
}

export function textClaim(value: unknown, name: string): string | undefined {
  if (value === undefined || typeof value === 'string') return value;
  throw invalidToken(`The ${name} claim must be a string`);
}

export function listClaim(value: unknown, name: string, separator = /[\s,]+/): readonly string[] {
  if (value === undefined) return NONE;
  if (typeof value === 'string') return value.split(separator).filter(Boolean);
  if (Array.isArray(value) && value.every((item) => typeof item === 'string')) return value;
  throw invalidToken(`The ${name} claim must be a string or a list of strings`);
}

function deepFreeze<T>(value: T): T {
  if (typeof value !== 'object' || value === null) return value;
  for (const name in value) deepFreeze(value[name]);
  return Object.freeze(value);
}

function authoritiesIn(claims: Claims, mapping: ClaimMapping): readonly string[] {
  const { authoritiesClaim, authorityPrefix, roleHierarchy } = mapping;
  const claim = authoritiesClaim ? claimAt(claims, authoritiesClaim) : eitherClaim(claims, 'authorities', 'roles');
  const read = listClaim(claim, 'authorities');
  const named = authorityPrefix ? read.map((name) => authorityPrefix + name) : read;
  if (!roleHierarchy) return named;
  const held = new Set(named);
  for (const name of held) {
    if (Object.hasOwn(roleHierarchy, name)) for (const implied of roleHierarchy[name] ?? NONE) held.add(implied);
  }
  return [...held];
}

function eitherClaim(claims: Claims, first: string, second: string): unknown {
  return claims[first] === undefined ? claims[second] : claims[first];
}

/** Reads claims that are already verified. Throws `invalid_token` when one has the wrong type. */
export function principalFrom(claims: Claims, mapping: ClaimMapping = {}): Principal {
  const username = mapping.usernameClaim
    ? claimAt(claims, mapping.usernameClaim)
    : eitherClaim(claims, 'user_name', 'preferred_username');
  deepFreeze(claims);
  return Object.freeze({
    subject: textClaim(claims.sub, 'sub'),
    username: textClaim(username, 'user name'),
    clientId: textClaim(eitherClaim(claims, 'client_id', 'azp'), 'client_id'),
    sessionId: textClaim(claims.sid, 'sid'),
    issuer: textClaim(claims.iss, 'iss'),
    scopes: Object.freeze(listClaim(eitherClaim(claims, 'scope', 'scp'), 'scope', / /)),
    authorities: Object.freeze(authoritiesIn(claims, mapping)),
    amr: Object.freeze(listClaim(claims.amr, 'amr')),
    attributes: isRecord(claims.attributes) ? claims.attributes : NO_ATTRIBUTES,
    claims,
  });
}
