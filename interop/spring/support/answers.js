import { decodeJwt, decodeProtectedHeader } from 'jose';
import { send } from '../../../e2e/support/http.js';
import { UserAgent } from '../../../e2e/support/user-agent.js';
import { byPassword, bySms } from './callers.js';
import { credentialsOf, passwordOf } from './old-data.js';

/** The users that these questions need, and one more that is disabled. */
export const ASKERS = ['ask-password', 'ask-sms', 'ask-code'];
export const DISABLED = 'ask-disabled';

function questionsTo(origin) {
  const post = (path, auth, form) => send(`${origin}/uaa/oauth/${path}`, { form, auth });
  return {
    token: (client, form) => post('token', Array.isArray(client) || !client ? client : credentialsOf(client), form),
    checkToken: (token, auth = credentialsOf('api')) => post('check_token', auth, { token }),
    get: (path, options) => send(`${origin}/uaa/${path}`, options),
  };
}

async function codeFrom({ issuer, clientsUrl }, origin) {
  const browser = new UserAgent(issuer, [origin]);
  const request = { response_type: 'code', client_id: 'web', redirect_uri: `${clientsUrl}/login` };
  await browser.open(`${issuer}/oauth/authorize?${new URLSearchParams(request)}`);
  const { leftTo } = await browser.submit({ username: 'ask-code', password: passwordOf('ask-code') });
  return {
    grant_type: 'authorization_code',
    code: leftTo.searchParams.get('code'),
    redirect_uri: request.redirect_uri,
  };
}

/** What a server says of one access token. */
export async function answersAbout(origin, token, whose) {
  const { checkToken, get } = questionsTo(origin);
  return {
    [`check_token, ${whose}`]: await checkToken(token),
    [`/user, ${whose}`]: await get('user', { bearer: token }),
  };
}

/** What a server answers to the same questions, by `SUBJECT, CASE`. The proxy must lead to that server. */
export async function answersOf(estate) {
  const { token, checkToken, get } = questionsTo(estate.proxy.url);
  const answers = {
    'token, password': await token('app', byPassword('ask-password')),
    'token, sms': await token('app', { ...bySms('ask-sms'), scope: 'read' }),
    'token, code': await token('web', await codeFrom(estate, estate.proxy.url)),
    'token, client': await token('batch', { grant_type: 'client_credentials' }),
  };
  const refresh = { grant_type: 'refresh_token', refresh_token: answers['token, password'].body.refresh_token };
  answers['token, refresh'] = await token('app', refresh);
  for (const [whose, { body }] of [
    ['user', answers['token, refresh']],
    ['client', answers['token, client']],
  ]) {
    Object.assign(answers, await answersAbout(estate.proxy.url, body.access_token, whose));
    if (estate.old.storeOptions) continue;
    const parts = { header: decodeProtectedHeader(body.access_token), ...decodeJwt(body.access_token) };
    answers[`JWT, ${whose}`] = { status: 200, body: parts };
  }
  return Object.assign(answers, {
    token_key: await get('oauth/token_key', { auth: credentialsOf('api') }),
    'error, wrong password': await token('app', { ...byPassword('ask-password'), password: 'wrong' }),
    'error, unknown user': await token('app', byPassword('nobody')),
    'error, disabled user': await token('app', byPassword(DISABLED)),
    'error, wrong SMS code': await token('app', bySms('ask-sms', '000000')),
    'error, wrong client secret': await token(['app', 'wrong'], byPassword('ask-password')),
    'error, unknown client': await token(['nobody', 'wrong'], byPassword('ask-password')),
    'error, no client credentials': await token(undefined, byPassword('ask-password')),
    'error, no grant type': await token('app', {}),
    'error, unknown grant type': await token('app', { grant_type: 'other' }),
    'error, grant that the client lacks': await token('batch', byPassword('ask-password')),
    'error, scope that the client lacks': await token('app', { ...byPassword('ask-password'), scope: 'other' }),
    'error, unknown refresh token': await token('app', { ...refresh, refresh_token: 'unknown' }),
    'error, another client’s refresh token': await token('web', refresh),
    'error, unknown code': await token('web', {
      grant_type: 'authorization_code',
      code: 'unknown',
      redirect_uri: `${estate.clientsUrl}/login`,
    }),
    'error, GET of the token endpoint': await get('oauth/token', { auth: credentialsOf('app') }),
    'error, unknown token at check_token': await checkToken('unknown'),
    'error, wrong client secret at check_token': await checkToken('unknown', ['api', 'wrong']),
    'error, unknown token at /user': await get('user', { bearer: 'unknown' }),
    'error, no token at /user': await get('user'),
  });
}
