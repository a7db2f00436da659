import { duration } from '@keyturn/service/duration';
import { z } from 'zod';
import { authorityList, listOf, plainText } from '../users/fields.js';
import type { FormerSecret } from './former-secrets.js';
import { clientKeySet } from './key-set.js';
import { mappingFor } from './mappings.js';
import { calledUrl, redirectUri, webOrigin } from './uris.js';

export const GRANT_TYPES = [
  'password',
  'refresh_token',
  'client_credentials',
  'authorization_code',
  'device_code',
  'token_exchange',
] as const;
export const TOKEN_PROFILES = ['spring', 'rfc9068', 'opaque'] as const;
export const REFRESH_POLICIES = ['rotate', 'reuse'] as const;

/** For PKCE and for DPoP. */
export const PROOF_POLICIES = ['required', 'optional'] as const;

export type GrantType = (typeof GRANT_TYPES)[number];

const GRANT_URNS = new Map([
  ['device_code', 'urn:ietf:params:oauth:grant-type:device_code'],
  ['token_exchange', 'urn:ietf:params:oauth:grant-type:token-exchange'],
]);

/** The `grant_type` of a grant that a client has. */
export const grantTypeOf = (name: string): string => GRANT_URNS.get(name) ?? name;

/** The name under which a client has a grant, which an operator may also give by its URN. */
export const grantNameOf = (type: string): string => [...GRANT_URNS].find(([, urn]) => urn === type)?.[0] ?? type;

/** Those of the standards, which Keyturn lacks or may yet get. */
const OTHER_STANDARD_GRANT = /^(implicit$|urn:(ietf|openid):)/i;

export const isBuiltInGrant = (name: string): name is GrantType => GRANT_TYPES.some((type) => type === name);

/** A word or a URI (RFC 6749 §4.5) that shadows no built-in or standard grant type. It need not have a hook. */
export const isCustomGrantName = (name: string): boolean =>
  /^[A-Za-z\d][\w.:/-]{0,127}$/.test(name) && !isBuiltInGrant(name.toLowerCase()) && !OTHER_STANDARD_GRANT.test(name);

/** Those of a request by which a client says who it is, and proves it. */
export const CREDENTIAL_PARAMETERS = ['client_id', 'client_secret', 'client_assertion', 'client_assertion_type'];

export const ADMIN_AUDIENCE = 'keyturn-admin';
export const ADMIN_SCOPES = { read: 'keyturn:read', write: 'keyturn:write', readUsers: 'keyturn:users.read' } as const;

export const isAdminScope = (scope: string): boolean => scope.startsWith('keyturn:');

const lifetime = duration.refine((ms) => ms >= 1000, 'must be 1s or more');
/** RFC 6749 §3.3 */
export const SCOPE_SYNTAX = /^[\x21\x23-\x5b\x5d-\x7e]{1,128}$/;
const scope = z
  .string()
  .regex(SCOPE_SYNTAX, 'must be one word of up to 128 ASCII characters, with no quote or backslash');
const grantName = z
  .string()
  .overwrite(grantNameOf)
  .refine(
    (name) => isBuiltInGrant(name) || isCustomGrantName(name),
    `must be ${GRANT_TYPES.join(', ')} or a custom grant`,
  );
export const clientId = plainText(255).regex(/^[\x20-\x7e]+$/, 'must be ASCII');

export const clientFields = z
  .strictObject({
    /** Shown to users on the sign-in and consent pages, in place of the id. */
    name: plainText(100).nullable(),
    grants: listOf(grantName),
    scopes: listOf(scope),
    /** It may ask for any scope but Keyturn's own, as a Spring client with no scopes may. */
    anyScope: z.boolean(),
    audiences: listOf(plainText(255)),
    authorities: authorityList,
    redirectUris: listOf(redirectUri),
    /** Where a logout may lead, beside the redirect URIs. */
    postLogoutUris: listOf(redirectUri),
    /** Pages that may call the OAuth endpoints from a browser. */
    origins: listOf(webOrigin),
    /** Told when one of the client's sessions ends. */
    backchannelLogoutUri: calledUrl.nullable(),
    pkce: z.enum(PROOF_POLICIES),
    dpop: z.enum(PROOF_POLICIES),
    /** Its authorization requests must be pushed (RFC 9126). */
    requirePar: z.boolean(),
    /** With either of these two it authenticates by `private_key_jwt`, and has no secret. */
    jwks: clientKeySet.nullable(),
    jwksUri: calledUrl.nullable(),
    /** It may exchange users' tokens that have one of these audiences. */
    exchangeFrom: listOf(plainText(255).refine((name) => name !== '*', 'must name each audience')),
    accessTtl: lifetime,
    refreshTtl: lifetime,
    sessionTtl: lifetime,
    tokenProfile: z.enum(TOKEN_PROFILES),
    /** For the access token and introspection. */
    claims: mappingFor('claims'),
    /** For the ID token and userinfo. */
    idClaims: mappingFor('idClaims'),
    /** For the token endpoint's answer. */
    responseFields: mappingFor('responseFields'),
    refresh: z.enum(REFRESH_POLICIES),
    /** A refresh with the old server's token gives that token back, so that the old server can take over again. */
    keepLegacyRefresh: z.boolean(),
    /** Audiences whose tokens this client may introspect; `*` is all. */
    introspects: listOf(plainText(255)),
    allowQuery: z.boolean(),
    firstParty: z.boolean(),
    enabled: z.boolean(),
  })
  .partial();

export type ClientConfig = Required<Omit<z.output<typeof clientFields>, 'accessTtl' | 'refreshTtl' | 'sessionTtl'>> & {
  accessTtlMs: number;
  /** A session's idle lifetime. */
  refreshTtlMs: number;
  /** A session's absolute lifetime. */
  sessionTtlMs: number;
  /** Its access tokens are signed with the legacy key. */
  pinned: boolean;
};

export interface Client extends ClientConfig {
  id: string;
  /**
   * Null for a public client alone. One with keys has the hash of a secret that nobody knows, so that no code, not even
   * that of an earlier release on the same database, can take it for a public one.
   */
  secretHash: string | null;
  /** As on a user: the first is in every access token, the second in every session. */
  tokenStamp: string;
  sessionStamp: string;
  sessionsEndedAtMs: number | null;
  /** Tells it from an earlier or later client with its id. One that was stored by 0.1.0 has none. */
  registrationId?: string | undefined;
  demo: 0 | 1;
  /** The `owner` of the file from which `apply` made it. */
  owner: string | null;
  secretRotatedAtMs: number | null;
  /** Those that it had before its secret, and that are not retired yet. */
  oldSecrets: readonly FormerSecret[];
}

export const DEFAULT_CONFIG: ClientConfig = {
  name: null,
  grants: [],
  scopes: [],
  anyScope: false,
  audiences: [],
  authorities: [],
  redirectUris: [],
  postLogoutUris: [],
  origins: [],
  backchannelLogoutUri: null,
  // What a client that was stored without this field keeps. A new one gets `defaultPkce`.
  pkce: 'required',
  dpop: 'optional',
  requirePar: false,
  jwks: null,
  jwksUri: null,
  exchangeFrom: [],
  accessTtlMs: 15 * 60_000,
  refreshTtlMs: 30 * 86_400_000,
  sessionTtlMs: 365 * 86_400_000,
  tokenProfile: 'spring',
  claims: {},
  idClaims: {},
  responseFields: {},
  refresh: 'rotate',
  keepLegacyRefresh: false,
  introspects: [],
  allowQuery: false,
  firstParty: false,
  enabled: true,
  pinned: false,
};

export const defaultPkce = (isPublic: boolean): ClientConfig['pkce'] => (isPublic ? 'required' : 'optional');

export const hasKeys = ({ jwks, jwksUri }: Partial<Pick<ClientConfig, 'jwks' | 'jwksUri'>>): boolean =>
  Boolean(jwks ?? jwksUri);

/** Null for a public client, and for one with keys, whose secret nobody knows. */
export const knownSecretHashOf = (client: Client): string | null => (hasKeys(client) ? null : client.secretHash);

export function configFrom({
  accessTtl,
  refreshTtl,
  sessionTtl,
  ...rest
}: z.output<typeof clientFields>): Partial<ClientConfig> {
  const config = { ...rest, accessTtlMs: accessTtl, refreshTtlMs: refreshTtl, sessionTtlMs: sessionTtl };
  return Object.fromEntries(Object.entries(config).filter(([, value]) => value !== undefined));
}
