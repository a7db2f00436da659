import * as oauth from 'oauth4webapi';
import { settings } from './settings.js';

const PENDING = 'keyturn-sign-in';
const client = { client_id: settings.clientId };
const redirectUri = `${settings.issuer}/console/`;
// The server itself refuses an http issuer off loopback, unless its operator has allowed one.
const options = { [oauth.allowInsecureRequests]: true };

/** The operator's tokens. They stay in memory; after a reload, the browser's sign-in gets new ones. */
let tokens: oauth.TokenEndpointResponse | undefined;
let refreshing: Promise<void> | undefined;
let server: oauth.AuthorizationServer;

function leave(endpoint: string | undefined, parameters: Record<string, string>): Promise<never> {
  location.assign(`${endpoint}?${new URLSearchParams({ ...client, ...parameters })}`);
  return new Promise(() => {});
}

async function authorize(): Promise<never> {
  const verifier = oauth.generateRandomCodeVerifier();
  const state = oauth.generateRandomState();
  sessionStorage.setItem(PENDING, JSON.stringify({ verifier, state, page: location.hash }));
  return leave(server.authorization_endpoint, {
    response_type: 'code',
    redirect_uri: redirectUri,
    code_challenge: await oauth.calculatePKCECodeChallenge(verifier),
    code_challenge_method: 'S256',
    state,
  });
}

/** Resolves once there are tokens. Until then it sends the browser to the sign-in page. */
export async function signIn(): Promise<void> {
  // Under another name for the same server, the redirect would come back to a different sessionStorage.
  if (location.origin !== new URL(redirectUri).origin)
    return new Promise(() => location.replace(redirectUri + location.hash));
  const issuer = new URL(settings.issuer);
  server = await oauth.processDiscoveryResponse(issuer, await oauth.discoveryRequest(issuer, options));
  const answer = new URL(location.href);
  const pending = sessionStorage.getItem(PENDING);
  sessionStorage.removeItem(PENDING);
  if (!pending || !answer.searchParams.has('state')) return authorize();
  const { verifier, state, page }: Record<'verifier' | 'state' | 'page', string> = JSON.parse(pending);
  history.replaceState(null, '', redirectUri + page);
  const parameters = oauth.validateAuthResponse(server, client, answer, state);
  const response = await oauth.authorizationCodeGrantRequest(
    server,
    client,
    oauth.None(),
    parameters,
    redirectUri,
    verifier,
    options,
  );
  tokens = await oauth.processAuthorizationCodeResponse(server, client, response);
}

export function signOut(): Promise<never> {
  return leave(server.end_session_endpoint, { post_logout_redirect_uri: redirectUri });
}

async function refresh(): Promise<void> {
  const response = await oauth.refreshTokenGrantRequest(
    server,
    client,
    oauth.None(),
    tokens?.refresh_token ?? '',
    options,
  );
  if (response.status === 400) return authorize();
  tokens = await oauth.processRefreshTokenResponse(server, client, response);
}

/** `fetch` as the operator. A token that has expired, or whose key has been revoked, is refreshed. */
export async function authorizedFetch(url: string, init: RequestInit): Promise<Response> {
  const send = (): Promise<Response> =>
    fetch(url, { ...init, headers: { ...init.headers, authorization: `Bearer ${tokens?.access_token}` } });
  const response = await send();
  if (response.status !== 401) return response;
  refreshing ??= refresh().finally(() => {
    refreshing = undefined;
  });
  await refreshing;
  return send();
}

export function reasonOf(error: unknown): string {
  const isRefusal = error instanceof oauth.ResponseBodyError || error instanceof oauth.AuthorizationResponseError;
  return (isRefusal && error.error_description) || (error instanceof Error ? error.message : String(error));
}
