import type { Client } from '../clients/client.js';
import { newId } from '../storage/ids.js';
import type { User } from '../users/user.js';

/** `apis`: the client's audiences, with the user's authorities. `identity`: userinfo, and nothing else. */
export type Reach = 'apis' | 'identity';

/** What a user authorized a client to do, and how they had signed in. */
export interface SessionTerms {
  scopes: readonly string[];
  reach: Reach;
  amr: readonly string[];
  signedInAtMs: number;
  /** The browser in which they signed in, if any. */
  browserId: string | null;
}

/** A family of refresh tokens, as one row. */
export interface Session extends SessionTerms {
  id: string;
  userId: string;
  clientId: string;
  /** The session lives only while the user and the client still have these stamps. */
  userStamp: string;
  clientStamp: string;
  generation: number;
  createdAtMs: number;
  refreshedAtMs: number;
  /** The idle lifetime, which a refresh moves, up to the absolute one in `endsAtMs`. */
  expiresAtMs: number;
  endsAtMs: number;
  /** The row is kept at least until then. */
  sweepAtMs: number;
  endedAtMs: number | null;
}

export interface SessionStart
  extends Pick<SessionTerms, 'scopes' | 'amr'>,
    Partial<Omit<SessionTerms, 'scopes' | 'amr'>> {
  id?: string;
  client: Client;
  user: User;
  refreshable: boolean;
}

export function newSession(start: SessionStart, nowMs: number): Session {
  const { client, user, scopes, amr, refreshable } = start;
  const { id = newId(), reach = 'apis', signedInAtMs = nowMs, browserId = null } = start;
  const endsAtMs = nowMs + (refreshable ? client.sessionTtlMs : client.accessTtlMs);
  const expiresAtMs = refreshable ? Math.min(nowMs + client.refreshTtlMs, endsAtMs) : endsAtMs;
  return {
    id,
    userId: user.id,
    clientId: client.id,
    userStamp: user.sessionStamp,
    clientStamp: client.sessionStamp,
    scopes,
    reach,
    amr,
    signedInAtMs,
    browserId,
    generation: 0,
    createdAtMs: nowMs,
    refreshedAtMs: nowMs,
    expiresAtMs,
    endsAtMs,
    sweepAtMs: Math.max(expiresAtMs, nowMs + client.accessTtlMs),
    endedAtMs: null,
  };
}

/** Why the session is over, or nothing while it lives. */
export function whyEnded(
  session: Session,
  user: User | undefined,
  client: Client | undefined,
  nowMs: number,
): string | undefined {
  if (user && !user.enabled) return 'User is disabled';
  const isCurrent = user?.sessionStamp === session.userStamp && client?.sessionStamp === session.clientStamp;
  if (!isCurrent || session.endedAtMs !== null) return 'The session has been revoked';
  return session.expiresAtMs <= nowMs ? 'The session has expired' : undefined;
}
