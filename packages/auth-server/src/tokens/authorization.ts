import type { Client } from '../clients/client.js';
import type { Renewal } from '../sessions/renewal.js';
import type { Reach, Session } from '../sessions/session.js';
import type { SignInProgress } from '../sign-in/steps/step.js';
import { newId } from '../storage/ids.js';
import type { User } from '../users/user.js';
import { isOpenIdScope, scopesFor } from './scopes.js';

/** A user's part in an authorization: who they are, and how and when they proved it. */
export interface UserSignIn {
  user: User;
  amr: readonly string[];
  atMs: number;
  browserId: string | null;
}

/** The session that the tokens belong to. */
export type SessionPlan =
  | {
      kind: 'new';
      id: string;
      refreshable: boolean;
      /** For a grant that must write more in the session's commit. It is called when the tokens have been made. */
      write?(session: Session): Promise<void>;
    }
  | {
      kind: 'renewed';
      id: string;
      stored: Session;
      renewal: Renewal;
      /** Given back to a client that reuses its refresh tokens. An old server's is replaced, unless the client keeps it. */
      refreshToken: string | undefined;
    };

interface ClientAuthorization {
  client: Client;
  scopes: readonly string[];
  reach: Reach;
  signIn?: undefined;
  session?: undefined;
}

export interface UserAuthorization extends Omit<ClientAuthorization, 'signIn' | 'session'> {
  signIn: UserSignIn;
  session: SessionPlan;
  /** Present when an ID token is due. */
  idToken?: { nonce: string | undefined } | undefined;
}

/** What every grant and login route decides, and all that the issuer takes. A user's is stored in their session. */
export type Authorization = ClientAuthorization | UserAuthorization;

/** For a user who has just given their password, or a custom grant's credential, to the client itself. */
export function directAuthorization(
  client: Client,
  { user, amr }: SignInProgress,
  { scopes, refreshable, nowMs }: { scopes: readonly string[]; refreshable: boolean; nowMs: number },
): UserAuthorization {
  return {
    client,
    scopes: scopesFor(user, scopes),
    reach: 'apis',
    signIn: { user, amr, atMs: nowMs, browserId: null },
    session: { kind: 'new', id: newId(), refreshable },
  };
}

/** An app that had to ask for consent, and asked only who the user is, learns that and no more. */
export function reachOf(client: Client, browserId: string | null, scopes: readonly string[]): Reach {
  return browserId !== null && !client.firstParty && scopes.every(isOpenIdScope) ? 'identity' : 'apis';
}
