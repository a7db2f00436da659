import { type Beginning, newSession, type Session, type Sessions } from '../sessions/sessions.js';
import { newId } from '../storage/ids.js';
import type { Store } from '../storage/store.js';
import type { Access } from './claims.js';
import { scopesFor } from './scopes.js';
import type { TokenSigner } from './signer.js';

/** RFC 6749 §5.1, with Spring's `jti`. */
export interface TokenResponse {
  access_token: string;
  token_type: 'bearer';
  refresh_token?: string | undefined;
  expires_in: number;
  scope: string;
  jti: string;
  id_token?: string;
}

/** Where every grant and login route ends. */
export class TokenIssuer {
  constructor(
    private readonly store: Store,
    private readonly signer: TokenSigner,
    private readonly sessions: Sessions,
  ) {}

  /** With a session, a refresh token for that generation of it comes too. */
  async tokens(access: Access, refreshable?: Session): Promise<TokenResponse> {
    const jti = newId();
    const signing = this.signer.access(access, jti);
    const [{ token, expiresInSeconds }, refresh_token] = refreshable
      ? await Promise.all([signing, this.signer.refresh(refreshable, jti)])
      : [await signing];
    return {
      access_token: token,
      token_type: 'bearer',
      refresh_token,
      expires_in: expiresInSeconds,
      scope: access.scopes.join(' '),
      jti,
    };
  }

  /** Starts a session. It is durable before the tokens are returned. */
  async forUser(
    beginning: Omit<Beginning, 'refreshable'>,
    refreshable = beginning.client.grants.includes('refresh_token'),
  ): Promise<TokenResponse> {
    const { client, user, amr } = beginning;
    const scopes = scopesFor(user, beginning.scopes);
    const session = newSession({ ...beginning, scopes, refreshable }, this.store.now());
    const response = await this.tokens(
      { client, scopes, session: { id: session.id, user, amr } },
      refreshable ? session : undefined,
    );
    await this.sessions.insert(session);
    return response;
  }
}
