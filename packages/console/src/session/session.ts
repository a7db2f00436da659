import { sha256 } from '@noble/hashes/sha2.js';
import { base64url, decodeJwt } from 'jose';
import * as oauth from 'oauth4webapi';
import { settings } from '../settings.js';
import { handOverWhenLeaving, type Tokens, takeHandedOver } from './hand-over.js';

const PENDING = 'keyturn-sign-in';
const TIMEOUT_MS = 30_000;
const client = { client_id: settings.clientId };
const redirectUri = `${settings.issuer}/console/`;
const deadline = (): AbortSignal => AbortSignal.timeout(TIMEOUT_MS);
const options = {
  // The server itself refuses an http issuer off loopback, unless its operator has allowed one.
  [oauth.allowInsecureRequests]: true,
  // With credentials, the 401 for a disabled client would put up the browser's own sign-in box, and wait for it.
  [oauth.customFetch]: (url: string, init: RequestInit) => fetch(url, { ...init, credentials: 'omit' }),
  signal: deadline,
};

let tokens: Tokens | undefined;
let refreshing: Promise<void> | undefined;
let server: oauth.AuthorizationServer;

export class SessionEnded extends Error {
  constructor() {
    super('Your session has ended, so nothing was changed. Reload the page to sign in again.');
  }
}

function leave(endpoint: string | undefined, parameters: Record<string, string>): Promise<never> {
  location.assign(`${endpoint}?${new URLSearchParams({ ...client, ...parameters })}`);
  return new Promise(() => {});
}

let authorizing: Promise<never> | undefined;

/** Sends the browser to the sign-in page, from which it comes back to the same page of the console. */
export function authorize(): Promise<never> {
  if (authorizing) return authorizing;
  const verifier = oauth.generateRandomCodeVerifier();
  const state = oauth.generateRandomState();
  sessionStorage.setItem(PENDING, JSON.stringify({ verifier, state, page: location.hash }));
  authorizing = leave(server.authorization_endpoint, {
    response_type: 'code',
    redirect_uri: redirectUri,
    // Not by `crypto.subtle`, which a page lacks when it is served over plain http.
    code_challenge: base64url.encode(sha256(new TextEncoder().encode(verifier))),
    code_challenge_method: 'S256',
    state,
  });
  return authorizing;
}

async function redeem(answer: URL, pending: string): Promise<Tokens> {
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
  return oauth.processAuthorizationCodeResponse(server, client, response);
}

/** Resolves once there are tokens. Until then it sends the browser to the sign-in page. */
export async function signIn(): Promise<void> {
  // Under another name for the same server, the redirect would come back to a different sessionStorage.
  if (location.origin !== new URL(redirectUri).origin)
    return new Promise(() => location.replace(redirectUri + location.hash));
  tokens = takeHandedOver();
  handOverWhenLeaving(() => tokens);
  const issuer = new URL(settings.issuer);
  server = await oauth.processDiscoveryResponse(issuer, await oauth.discoveryRequest(issuer, options));
  const answer = new URL(location.href);
  const pending = sessionStorage.getItem(PENDING);
  sessionStorage.removeItem(PENDING);
  if (pending && answer.searchParams.has('state')) tokens = await redeem(answer, pending);
  else if (tokens) history.replaceState(null, '', redirectUri + location.hash);
  else await authorize();
}

/** The console's own session ends first, in case the operator walks away from the page that asks for confirmation. */
export async function signOut(): Promise<void> {
  const token = tokens?.refresh_token ?? tokens?.access_token;
  tokens = undefined;
  // Should this fail, the logout that follows ends the session too.
  if (token) await oauth.revocationRequest(server, client, oauth.None(), token, options).catch(() => {});
  if (server) await leave(server.end_session_endpoint, { post_logout_redirect_uri: redirectUri });
  else location.reload();
}

async function refresh(): Promise<void> {
  const token = tokens?.refresh_token;
  const response = token && (await oauth.refreshTokenGrantRequest(server, client, oauth.None(), token, options));
  if (!response || response.status === 400 || response.status === 401) {
    tokens = undefined;
    throw new SessionEnded();
  }
  const renewed = await oauth.processRefreshTokenResponse(server, client, response);
  // The operator may have signed out meanwhile.
  tokens &&= renewed;
}

/** `fetch` as the operator. A token that has expired, or whose key has been revoked, is refreshed. */
export async function authorizedFetch(url: string, init: RequestInit): Promise<Response> {
  const send = (): Promise<Response> => {
    if (!tokens) throw new SessionEnded();
    const headers = { ...init.headers, authorization: `Bearer ${tokens.access_token}` };
    return fetch(url, { ...init, headers, signal: deadline() });
  };
  const used = tokens;
  const response = await send();
  if (response.status !== 401) return response;
  if (tokens === used)
    refreshing ??= refresh().finally(() => {
      refreshing = undefined;
    });
  await refreshing;
  return send();
}

/** Who is signed in, for display alone. An opaque token does not say. */
export function operator(): { username?: string; sessionId?: string } {
  try {
    const claims = decodeJwt<{ user_name?: string; preferred_username?: string; sid?: string }>(
      tokens?.access_token ?? '',
    );
    return { username: claims.user_name ?? claims.preferred_username, sessionId: claims.sid };
  } catch {
    return {};
  }
}
