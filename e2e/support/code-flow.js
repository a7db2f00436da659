import * as openid from 'openid-client';

export const REDIRECT = 'https://app.example.org/back';
export const VERIFIER = openid.randomPKCECodeVerifier();
export const PKCE = {
  code_challenge: await openid.calculatePKCECodeChallenge(VERIFIER),
  code_challenge_method: 'S256',
};
/** For `Site#addClient`. */
export const BROWSER_CLIENT = {
  grants: ['authorization_code', 'refresh_token', 'password'],
  redirectUris: [REDIRECT],
  firstParty: true,
  pkce: 'required',
};

export function authorize(agent, issuer, [client_id], parameters) {
  const all = Object.entries({
    client_id,
    response_type: 'code',
    redirect_uri: REDIRECT,
    ...PKCE,
    ...parameters,
  }).filter(([, value]) => value);
  return agent.open(`${issuer}/oauth/authorize?${new URLSearchParams(all)}`);
}

export function exchangeCode(site, code, { form, ...options }) {
  return site.oauth(
    'token',
    { grant_type: 'authorization_code', code, code_verifier: VERIFIER, redirect_uri: REDIRECT, ...form },
    options,
  );
}
