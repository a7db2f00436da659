import type { Parameters } from '@keyturn/service/form';
import { invalid, Problem } from '@keyturn/service/problem';
import { newId } from '../../storage/ids.js';
import { CODE_IS_OVER } from './device-records.js';
import type { Exchange, ProviderContext, ProviderHost } from './host.js';
import { userCodeFailure } from './internals.js';
import { USER_CODE_PARAMETER } from './user-codes.js';

function explainCode(error: unknown): never {
  throw userCodeFailure(error) === 'unusable' ? invalid(CODE_IS_OVER) : error;
}

/** Whether a device with this normalized code waits for a user's decision. */
export async function isDeviceWaiting({ provider }: ProviderHost, userCode: string): Promise<boolean> {
  return (await provider.DeviceCode.findByUserCode(userCode, { ignoreExpiration: true }))?.isExpired === false;
}

/**
 * Has the provider send the browser to the sign-in or the consent page. Its own form and confirmation are skipped: like
 * an authorization request, this step decides nothing, and the consent page always follows.
 */
export function beginDeviceSignIn(host: ProviderHost, exchange: Exchange, userCode: string): Promise<ProviderContext> {
  const formSecret = newId();
  const form = { xsrf: formSecret, user_code: userCode, confirm: 'yes' };
  return host.run(exchange, { method: 'POST', form }, { formSecret }).catch(explainCode);
}

/** For a new user, the provider signs the earlier one out and then comes back here, by a URL that has no query. */
async function keepThroughChangeOfUser(
  { oidc, params }: ProviderContext,
  query: Record<string, string>,
): Promise<void> {
  const { session } = oidc;
  const returnTo = oidc.urlFor('device_resume', params);
  if (session?.state?.postLogoutRedirectUri !== returnTo) return;
  session.state.postLogoutRedirectUri = `${returnTo}?${new URLSearchParams(query)}`;
  await session.persist();
}

/** After a page. Until the user has decided, the provider's answer leads to the next one. */
export async function resumeDeviceSignIn(
  host: ProviderHost,
  exchange: Exchange,
  query: Parameters,
): Promise<'approved' | 'denied' | ProviderContext> {
  try {
    const passedOn = { [USER_CODE_PARAMETER]: query[USER_CODE_PARAMETER] ?? '' };
    const answer = await host.run(exchange, { query: passedOn });
    await keepThroughChangeOfUser(answer, passedOn);
    return answer.oidc.deviceCode?.accountId ? 'approved' : answer;
  } catch (error) {
    // As when the last page is reloaded.
    if (error instanceof Problem && error.kind === 'invalid' && error.message.includes('expired'))
      throw invalid(CODE_IS_OVER);
    return userCodeFailure(error) === 'denied' ? 'denied' : explainCode(error);
  }
}
