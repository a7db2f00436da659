import { GRANTS } from '../clients/client.js';
import { ACCESS_ALGORITHMS } from '../keys/schedule.js';
import { IDENTITY_SCOPES } from '../tokens/scopes.js';

export const PATHS = {
  token: '/oauth/token',
  authorize: '/oauth/authorize',
  signIn: '/oauth/sign-in',
  logout: '/oauth/logout',
  userinfo: '/oauth/userinfo',
  revoke: '/oauth/revoke',
  introspect: '/oauth/introspect',
  revocations: '/oauth/revocations',
  jwks: '/.well-known/jwks.json',
} as const;

/** The issuer's path, such as `/uaa`, or nothing. */
export function basePath(issuer: string): string {
  return new URL(issuer).pathname.replace(/\/$/, '');
}

/** RFC 8414 and OpenID Connect Discovery. Every URL comes from the issuer setting, none from the request. */
export function discoveryDocument(issuer: string): object {
  const url = (name: keyof typeof PATHS): string => issuer.replace(/\/$/, '') + PATHS[name];
  const withSecret = ['client_secret_basic', 'client_secret_post'];
  return {
    issuer,
    token_endpoint: url('token'),
    authorization_endpoint: url('authorize'),
    jwks_uri: url('jwks'),
    userinfo_endpoint: url('userinfo'),
    end_session_endpoint: url('logout'),
    revocation_endpoint: url('revoke'),
    introspection_endpoint: url('introspect'),
    revocation_feed_endpoint: url('revocations'),
    grant_types_supported: GRANTS,
    response_types_supported: ['code'],
    response_modes_supported: ['query', 'fragment', 'form_post'],
    code_challenge_methods_supported: ['S256'],
    scopes_supported: IDENTITY_SCOPES,
    subject_types_supported: ['public'],
    id_token_signing_alg_values_supported: ACCESS_ALGORITHMS,
    token_endpoint_auth_methods_supported: [...withSecret, 'none'],
    revocation_endpoint_auth_methods_supported: [...withSecret, 'none'],
    introspection_endpoint_auth_methods_supported: withSecret,
    authorization_response_iss_parameter_supported: true,
    request_uri_parameter_supported: false,
  };
}
