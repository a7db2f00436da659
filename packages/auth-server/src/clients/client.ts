import { duration, formatDuration } from '@keyturn/service/duration';
import { invalid } from '@keyturn/service/problem';
import { z } from 'zod';
import { authorityList, listOf, plainText } from '../users/fields.js';
import { mappingFor } from './mappings.js';
import { redirectUri, webOrigin } from './uris.js';

export const GRANT_TYPES = ['password', 'refresh_token', 'client_credentials', 'authorization_code'] as const;
export const TOKEN_PROFILES = ['spring', 'rfc9068', 'opaque'] as const;
export const REFRESH_POLICIES = ['rotate', 'reuse'] as const;

export const PKCE_POLICIES = ['required', 'optional'] as const;

export type GrantType = (typeof GRANT_TYPES)[number];

/** Those of the standards, which Keyturn lacks or may yet get, and their short names. */
const OTHER_STANDARD_GRANT = /^(implicit$|device_code$|token_exchange$|urn:(ietf|openid):)/i;

export const isBuiltInGrant = (name: string): name is GrantType => GRANT_TYPES.some((type) => type === name);

/** A word or a URI (RFC 6749 §4.5) that shadows no built-in or standard grant type. It need not have a hook. */
export const isCustomGrantName = (name: string): boolean =>
  /^[A-Za-z\d][\w.:/-]{0,127}$/.test(name) && !isBuiltInGrant(name.toLowerCase()) && !OTHER_STANDARD_GRANT.test(name);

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
    pkce: z.enum(PKCE_POLICIES),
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
  /** Null for a public client. */
  secretHash: string | null;
  /** As on a user: the first is in every access token, the second in every session. */
  tokenStamp: string;
  sessionStamp: string;
  sessionsEndedAtMs: number | null;
  demo: 0 | 1;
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
  // What a client that was stored without this field keeps. A new one gets `defaultPkce`.
  pkce: 'required',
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

export function configFrom({
  accessTtl,
  refreshTtl,
  sessionTtl,
  ...rest
}: z.output<typeof clientFields>): Partial<ClientConfig> {
  const config = { ...rest, accessTtlMs: accessTtl, refreshTtlMs: refreshTtl, sessionTtlMs: sessionTtl };
  return Object.fromEntries(Object.entries(config).filter(([, value]) => value !== undefined));
}

export function requireCoherent(client: ClientConfig & Pick<Client, 'secretHash'>): void {
  const { grants, secretHash, redirectUris } = client;
  if (secretHash === null && grants.includes('client_credentials'))
    throw invalid('A public client cannot have the client_credentials grant');
  if (secretHash === null && client.introspects.length > 0) throw invalid('A public client cannot introspect tokens');
  if (secretHash === null && client.pkce === 'optional')
    throw invalid('A public client needs PKCE: it has no secret to protect its codes');
  if (grants.includes('authorization_code') && redirectUris.length === 0)
    throw invalid('The authorization_code grant needs a redirect URI');
  if (client.keepLegacyRefresh && client.refresh !== 'reuse')
    throw invalid('A client that keeps the old server’s refresh tokens needs the refresh policy reuse');
  if (client.pinned && client.tokenProfile === 'opaque')
    throw invalid('A client with opaque tokens cannot be pinned to a key');
  if (client.scopes.some(isAdminScope) && !client.audiences.includes(ADMIN_AUDIENCE)) {
    throw invalid(`The keyturn: scopes need the audience ${ADMIN_AUDIENCE}`);
  }
}

export type ClientView = Omit<ClientConfig, `${string}Ms`> &
  Record<'id' | 'accessTtl' | 'refreshTtl' | 'sessionTtl', string> & { public: boolean };

export function clientView(client: Client): ClientView {
  const {
    id,
    secretHash,
    tokenStamp,
    sessionStamp,
    sessionsEndedAtMs,
    demo,
    accessTtlMs,
    refreshTtlMs,
    sessionTtlMs,
    ...config
  } = client;
  const [accessTtl = '', refreshTtl = '', sessionTtl = ''] = [accessTtlMs, refreshTtlMs, sessionTtlMs].map(
    formatDuration,
  );
  return { id, public: secretHash === null, ...config, accessTtl, refreshTtl, sessionTtl };
}
