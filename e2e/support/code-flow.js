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

/** Runs the code flow in this browser, as `user` if it asks who it is, and allowing what it asks to. */
export async function codeFor(agent, auth, { user = ['john.doe', 'jwtpass'], ...parameters } = {}) {
  let page = await authorize(agent, agent.issuer, auth, { scope: 'openid read', ...parameters });
  if (page.text?.includes('name="password"')) page = await agent.submit({ username: user[0], password: user[1] });
  // The provider's form that posts itself, when another user signs in.
  if (page.text?.includes('Submitting Callback')) page = await agent.submit();
  if (page.text?.includes('Allow access?')) page = await agent.submit({ consent: 'allow' });
  const code = page.leftTo?.searchParams.get('code');
  if (!code) throw new Error(`The code flow ended at ${page.leftTo ?? page.text}`);
  return code;
}

export async function tokensFor(agent, site, auth, options = {}) {
  const form = options.redirect_uri && { redirect_uri: options.redirect_uri };
  const { status, body, text } = await exchangeCode(site, await codeFor(agent, auth, options), { auth, form });
  if (status !== 200) throw new Error(`The code exchange answered ${status}: ${text}`);
  return body;
}

/** `code`, or the error that a request with `prompt=none` gets. */
export async function silently(agent, auth, parameters) {
  const { leftTo } = await authorize(agent, agent.issuer, auth, {
    scope: 'openid read',
    prompt: 'none',
    ...parameters,
  });
  return leftTo.searchParams.get('error') ?? (leftTo.searchParams.has('code') && 'code');
}

export function exchangeCode(site, code, { form, ...options }) {
  return site.oauth(
    'token',
    { grant_type: 'authorization_code', code, code_verifier: VERIFIER, redirect_uri: REDIRECT, ...form },
    options,
  );
}
