import { ADMIN_AUDIENCE } from '../clients/client.js';
import { USERINFO_AUDIENCE } from '../tokens/claims.js';

const OWN_AUDIENCES = [ADMIN_AUDIENCE, USERINFO_AUDIENCE];

/** What a checked access token says. Only a user's has a `username`. */
interface Caller {
  username: string | undefined;
  clientId: string | undefined;
  scopes: readonly string[];
  authorities: readonly string[];
  claims: Readonly<Record<string, unknown>>;
}

const audiencesOf = ({ claims }: Caller): string[] => [claims.aud ?? []].flat().map(String);

/**
 * `UserInfoTokenServices` lets in whatever `/user` describes, and checks no audience. So tokens that are for Keyturn
 * alone are refused here, and an API can name its `audience` in the URL.
 */
export function whyNotForApi(caller: Caller, audience: string | undefined): string | undefined {
  const audiences = audiencesOf(caller);
  // Spring takes a token with no audience to be for every API.
  if (audiences.length === 0) return undefined;
  if (audiences.every((name) => OWN_AUDIENCES.includes(name)))
    return `The token is only for ${audiences.join(' and ')}, and gives no access to an API`;
  return audience === undefined || audiences.includes(audience) ? undefined : "The token's aud claim is not accepted";
}

/**
 * `/user`: an `OAuth2Authentication` as Jackson wrote it, less the token and the request's parameters.
 *
 * Spring takes the caller's name from the first of `user`, `username`, `userid`, `user_id`, `login`, `id` and `name`,
 * so no claim is copied to the top level. It makes up ROLE_USER where `authorities` is absent, so that is always there.
 */
export function currentUser(caller: Caller, { isJwt }: { isJwt: boolean }): object {
  const { username, clientId, scopes } = caller;
  // Spring splits each at its commas, so a group called "x,ROLE_ADMIN" would give ROLE_ADMIN.
  const authorities = caller.authorities.filter((name) => !name.includes(',')).map((authority) => ({ authority }));
  const clientOnly = username === undefined;
  const name = username ?? clientId;
  // A JwtTokenStore knew only the name. The other stores kept Spring's User.
  const flags = { accountNonExpired: true, accountNonLocked: true, credentialsNonExpired: true, enabled: true };
  const principal = clientOnly || isJwt ? name : { username, authorities, ...flags };
  return {
    name,
    principal,
    authorities,
    authenticated: true,
    clientOnly,
    credentials: '',
    details: { tokenType: 'Bearer' },
    userAuthentication: clientOnly
      ? null
      : { name, principal, authorities, authenticated: true, credentials: 'N/A', details: null },
    oauth2Request: {
      clientId,
      scope: scopes,
      resourceIds: audiencesOf(caller),
      authorities: clientOnly ? authorities : [],
      requestParameters: { client_id: clientId },
      approved: true,
      refresh: false,
      redirectUri: null,
      responseTypes: [],
      extensions: {},
      grantType: null,
      refreshTokenRequest: null,
    },
  };
}
