import { invalid } from '@keyturn/service/problem';
import { errors, type InteractionResults } from 'oidc-provider';
import { splitScopes } from '../../tokens/scopes.js';
import { saveConsent } from './consent.js';
import type { Exchange, ProviderHost } from './host.js';

const EXPIRED = 'This sign-in has expired, or cookies are blocked.';

/** An authorization request that waits for the user. Each way to end the wait gives the URL at which it goes on. */
export interface PendingAuthorization {
  id: string;
  /** `login`, `select_account` or `consent`. */
  prompt: string;
  clientId: string;
  scopes: readonly string[];
  loginHint: string | undefined;
  /** The sign-in that the browser came with. */
  browserSignInId: string | undefined;
  signIn(browserSignInId: string, amr: readonly string[], atMs: number): Promise<string>;
  keepAccount(): Promise<string>;
  consent(): Promise<string>;
  deny(): Promise<string>;
}

function refuseExpired(error: unknown): never {
  throw error instanceof errors.SessionNotFound ? invalid(EXPIRED) : error;
}

export async function findPendingAuthorization(
  host: ProviderHost,
  exchange: Exchange,
  id: string | undefined,
): Promise<PendingAuthorization> {
  const { provider } = host;
  const [req, res] = [host.forwarded(exchange.req), exchange.res];
  const { uid, prompt, params, session, grantId } = await provider.interactionDetails(req, res).catch(refuseExpired);
  if (uid !== id) throw invalid(EXPIRED);
  const finish = (result: InteractionResults): Promise<string> =>
    provider.interactionResult(req, res, result).catch(refuseExpired);
  const clientId = String(params.client_id);
  const scopes = splitScopes(params.scope as string | undefined);
  return {
    id: uid,
    prompt: prompt.name,
    clientId,
    scopes,
    loginHint: params.login_hint as string | undefined,
    browserSignInId: session?.accountId,
    signIn: (accountId, amr, atMs) =>
      finish({ select_account: {}, login: { accountId, amr: [...amr], ts: Math.floor(atMs / 1000), remember: false } }),
    keepAccount: () => finish({ select_account: {} }),
    async consent() {
      const earlier = grantId && (await provider.Grant.find(grantId));
      const consent = earlier || new provider.Grant({ accountId: session?.accountId, clientId });
      return finish({ consent: { grantId: await saveConsent(consent, scopes) } });
    },
    deny: () => finish({ error: 'access_denied', error_description: 'The user said no' }),
  };
}
