import { invalidGrant } from '@keyturn/service/problem';
import { endSessions } from '../../sessions/ending.js';
import { auditedAsClient } from '../../storage/change.js';
import { newId } from '../../storage/ids.js';
import { narrowedAudiences } from '../../tokens/audiences.js';
import { reachOf } from '../../tokens/authorization.js';
import { grantedUserScopes, mayHaveScope, scopesFor } from '../../tokens/scopes.js';
import { required } from '../request.js';
import type { Grant } from './grant.js';
import { noLongerAdmitted } from './grant.js';

/** RFC 6749 §6. It gives what the session stores, or less. */
export const refreshTokenGrant: Grant = {
  parameters: ['refresh_token', 'scope'],
  async authorize(
    { store, reader, sessions, renewer, activity },
    { client, parameters, audiences, proofKey, address },
  ) {
    const token = required(parameters, 'refresh_token');
    const checked = await reader.unexpired(token);
    if (!checked.valid) throw invalidGrant(checked.reason);
    const { kind, claims, legacySession, isFromOldStore, proof } = checked;
    if (kind !== 'refresh') throw invalidGrant('The token is not a refresh token');
    if (claims.client_id !== client.id) throw invalidGrant("The refresh token is another client's");
    // RFC 9449 §5. Before the session is looked at, so that a stolen token cannot end it as a reused one.
    const boundTo = claims.cnf?.jkt;
    if (boundTo !== undefined && boundTo !== proofKey)
      throw invalidGrant(
        `The refresh token is bound to ${proofKey ? 'another DPoP key' : 'a DPoP key, and needs its proof'}`,
      );
    if (legacySession) await sessions.insert(legacySession);
    // The app will never get another token, so the client's own lifetimes must not end the session before this one.
    if (legacySession && client.keepLegacyRefresh) await sessions.prolong(legacySession.id, claims.exp * 1000);
    const isDueBinding = client.secretHash === null && proofKey !== boundTo;
    const isReplaced = legacySession ? !client.keepLegacyRefresh : isDueBinding;
    const refreshToken = isReplaced ? undefined : token;

    const renewal = {
      client,
      sessionId: claims.sid ?? '',
      generation: claims.gen ?? 0,
      address,
      proof,
    };
    const { session, verdict } = await renewer.admit(renewal);
    const { id, amr, signedInAtMs, browserId } = session;
    if (verdict.outcome === 'rejected') {
      await endSessions(auditedAsClient(store, client.id, address), { id });
      throw noLongerAdmitted(verdict.reason);
    }
    const { user } = verdict;
    if (user.sessionStamp !== session.userStamp) throw invalidGrant('The session has been revoked');

    const allowed = session.scopes.filter((scope) => mayHaveScope(client, scope));
    const scopes = scopesFor(user, grantedUserScopes(parameters.scope, { scopes: allowed, anyScope: false }));
    if (legacySession) activity.count(client.id, 'legacy-refresh-token');
    // All of a user's devices may hold this token. Were they to rotate one session, each would look like a thief.
    const needsOwnSession = isFromOldStore && client.refresh === 'rotate';
    const reach = session.reach === 'identity' ? 'identity' : reachOf(client, browserId, scopes);
    return {
      client,
      scopes,
      // A token for identity alone has none of the session's audiences.
      audiences: reach === 'identity' ? audiences : narrowedAudiences(session.audiences, audiences, client),
      reach,
      signIn: { user, amr, atMs: signedInAtMs, browserId },
      session: needsOwnSession
        ? { kind: 'new', id: newId(), refreshable: true, audiences: session.audiences }
        : { kind: 'renewed', id, stored: session, renewal, refreshToken },
    };
  },
};
