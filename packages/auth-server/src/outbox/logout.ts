import { readAtMost } from '@keyturn/service/answer';
import { codeOf } from '@keyturn/service/problem';
import { findClient } from '../clients/clients.js';
import type { LogoutTarget } from '../clients/logout-targets.js';
import { newId } from '../storage/ids.js';
import type { Store } from '../storage/store.js';
import type { Watcher } from '../storage/watcher.js';
import type { Attempt, Message, Sender } from './outbox.js';

/** The kind of message. Its recipient is a client's id. */
export const LOGOUT = 'logout';

const LOGOUT_EVENT = 'http://schemas.openid.net/event/backchannel-logout';
const TOKEN_TTL_SECONDS = 120;
const TIMEOUT_MS = 5000;
const MAX_ANSWER_BYTES = 16_384;

export interface Logout extends Pick<LogoutTarget, 'uri' | 'registrationId'> {
  sessionId: string;
  /** Unknown for a session that a restore has lost. */
  userId?: string | undefined;
}

export type Fetch = (url: string, request: RequestInit) => Promise<Response>;

interface LogoutServices {
  store: Store;
  watcher: Watcher;
  signer: { logoutToken(claims: object): Promise<string> };
  issuer: string;
  fetch: Fetch;
}

function causeOf(error: unknown): string {
  const { name, cause } = error as Error;
  if (name === 'TimeoutError') return `The app did not answer within ${TIMEOUT_MS / 1000} s`;
  if (cause instanceof Error && cause.message === 'bad port') return 'The URI has a port that is barred for HTTP';
  const code = codeOf(cause);
  return `The app cannot be reached${code ? ` (${code})` : ''}`;
}

/** OpenID Connect Back-Channel Logout §2.4 and §2.5. Each attempt signs a token of its own, so none is stored. */
export class LogoutSender implements Sender<Logout> {
  readonly atOnce = 8;

  constructor(private readonly services: LogoutServices) {}

  async send({ recipient: clientId, payload }: Message<Logout>): Promise<Attempt> {
    const { store, watcher, signer, issuer } = this.services;
    // A URI that has been corrected since is followed. A removed client's id may have passed to another app.
    const client = await findClient(store.db, clientId);
    const uri = client && client.registrationId === payload.registrationId ? client.backchannelLogoutUri : payload.uri;
    if (uri === null) return { outcome: 'dropped' };
    // The change that ended the session may also have revoked the key.
    await watcher.sync();
    const iat = Math.floor(store.now() / 1000);
    const token = await signer.logoutToken({
      iss: issuer,
      aud: clientId,
      iat,
      exp: iat + TOKEN_TTL_SECONDS,
      jti: newId(),
      sub: payload.userId,
      sid: payload.sessionId,
      events: { [LOGOUT_EVENT]: {} },
    });
    return this.#post(uri, token).catch((error: unknown) => ({ outcome: 'failed', cause: causeOf(error) }));
  }

  async #post(uri: string, token: string): Promise<Attempt> {
    const response = await this.services.fetch(uri, {
      method: 'POST',
      // With no charset, which some receivers do not expect.
      headers: { 'content-type': 'application/x-www-form-urlencoded' },
      body: new URLSearchParams({ logout_token: token }).toString(),
      redirect: 'manual',
      signal: AbortSignal.timeout(TIMEOUT_MS),
    });
    // The status decides. The body is read only so that the connection can be used again.
    await readAtMost(response, MAX_ANSWER_BYTES).catch(() => undefined);
    if (response.ok) return { outcome: 'delivered' };
    const isRedirect = response.status >= 300 && response.status < 400;
    return {
      outcome: 'failed',
      cause: `The app answered ${response.status}${isRedirect ? ', and no redirect is followed' : ''}`,
    };
  }
}
