import type { Parameters } from '@keyturn/service/form';
import { invalid, Problem } from '@keyturn/service/problem';
import type { KeyCache } from '../../keys/cache.js';
import type { TokenReader } from '../../tokens/reader.js';
import { PATHS } from '../discovery.js';
import type { Exchange, ProviderHost } from './host.js';

const NOT_SIGNED_OUT = 'This page has expired, and has signed nobody out.';

/** What a valid `id_token_hint` names. */
export type LogoutHint = Record<'userId' | 'sessionId' | 'clientId', string>;

/** A logout request whose client, hint and URI the provider has accepted. Nothing has been ended yet. */
export interface LogoutRequest {
  hint: LogoutHint | undefined;
  clientId: string | undefined;
  browserSignInId: string | undefined;
  /** The app's post-logout URI, with its `state`. */
  returnTo: string | undefined;
}

export interface ChangeOfUser {
  /** That of the user who is to make room. */
  browserSignInId: string | undefined;
  returnTo: string;
}

export async function checkLogout(
  host: ProviderHost,
  { reader, keys }: { reader: TokenReader; keys: KeyCache },
  exchange: Exchange,
  parameters: Parameters,
): Promise<LogoutRequest> {
  const checked = parameters.id_token_hint ? await reader.signed(parameters.id_token_hint) : undefined;
  // An ID token's key may have left the ring before its user signs out. Then the hint is left out, and a page asks.
  const idToken = checked?.valid && checked.kind === 'id' && !checked.byLegacyKey ? checked : undefined;
  const query = { ...parameters, id_token_hint: idToken && parameters.id_token_hint };
  const hintAlgorithm = keys.ring.verifiers.get(idToken?.kid ?? '')?.alg;
  const ctx = await host.run(exchange, { method: 'GET', path: PATHS.logout, query }, { hintAlgorithm });

  const { session, params } = ctx.oidc;
  const returnTo = URL.parse(String(params?.post_logout_redirect_uri ?? ''));
  if (parameters.state) returnTo?.searchParams.set('state', parameters.state);
  const { sub = '', sid = '', aud } = idToken?.claims ?? {};
  return {
    hint: idToken && { userId: sub, sessionId: sid, clientId: String(aud) },
    clientId: ctx.oidc.client?.clientId,
    browserSignInId: session?.accountId,
    returnTo: returnTo?.href,
  };
}

/** When another user signs in, the provider has the browser post a form by which it forgets the first. */
export async function confirmChangeOfUser(
  host: ProviderHost,
  exchange: Exchange,
  { xsrf }: Parameters,
): Promise<ChangeOfUser> {
  const ctx = await host.run(exchange, { form: { xsrf, logout: 'yes' } }).catch((error: unknown) => {
    throw error instanceof Problem && error.kind === 'invalid' ? invalid(NOT_SIGNED_OUT) : error;
  });
  return { browserSignInId: ctx.oidc.session?.accountId, returnTo: ctx.response.get('location') };
}
