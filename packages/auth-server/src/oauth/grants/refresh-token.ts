import type { ClientCache } from '../../clients/cache.js';
import type { Client } from '../../clients/client.js';
import { endSessions } from '../../sessions/ending.js';
import { type Session, type Sessions, splitWords, whyEnded } from '../../sessions/sessions.js';
import type { SourceChain } from '../../sign-in/source-chain.js';
import type { Activity } from '../../storage/activity.js';
import type { AuditedStore } from '../../storage/change.js';
import type { Store } from '../../storage/store.js';
import { uptimeMsSince } from '../../storage/uptime.js';
import type { Watcher } from '../../storage/watcher.js';
import type { TokenIssuer, TokenResponse } from '../../tokens/issuer.js';
import type { TokenReader } from '../../tokens/reader.js';
import { IDENTITY_SCOPES, requestedScopes, scopesFor } from '../../tokens/scopes.js';
import type { User } from '../../users/user.js';
import { type ClientRequest, invalidGrant, noLongerAdmitted, required } from '../request.js';

interface RefreshServices {
  store: Store;
  watcher: Watcher;
  clients: ClientCache;
  reader: TokenReader;
  sessions: Sessions;
  chain: SourceChain;
  issuer: TokenIssuer;
  activity: Activity;
  settings: { refreshGrace: number };
}

/** The session, if a token of this generation may use it. Any other reuse ends it (RFC 9700 §4.14.2). */
async function usable(
  services: RefreshServices,
  audited: AuditedStore,
  client: Client,
  id: string,
  generation: number,
): Promise<{ session: Session; user: User }> {
  const { sessions, watcher, clients, settings } = services;
  const { session, user } = (await sessions.load(id)) ?? {};
  if (!session) throw invalidGrant('The session has ended');
  // Another server may have seen a change to the client a moment before this one.
  const current =
    session.clientStamp === client.sessionStamp ? client : await watcher.sync().then(() => clients.get(client.id));
  const reason = whyEnded(session, user, current, audited.now());
  if (reason || !user) throw invalidGrant(reason ?? 'The session has ended');

  // A later generation than the stored one is genuine: the database has been restored from a backup.
  if (generation >= session.generation) return { session, user };
  const hasGrace = generation === session.generation - 1 && settings.refreshGrace > 0;
  // An answer lost to an outage could not be asked for again during it, so that time is not counted.
  if (hasGrace && (await uptimeMsSince(audited, session.refreshedAtMs)) <= settings.refreshGrace)
    return { session, user };
  await endSessions(audited, { id }, 'session.refresh-reused');
  throw invalidGrant('The refresh token has already been used, so its session has been ended');
}

/** RFC 6749 §6 */
export async function refreshTokenGrant(
  services: RefreshServices,
  { client, parameters, address }: ClientRequest,
): Promise<TokenResponse> {
  const { store, reader, sessions, chain, issuer, activity } = services;
  const token = required(parameters, 'refresh_token');
  const reading = await reader.unexpired(token);
  if (!reading.valid) throw invalidGrant(reading.reason);
  const { sid: id = '', gen: generation = 0, client_id } = reading.claims;
  if (reading.kind !== 'refresh') throw invalidGrant('The token is not a refresh token');
  if (client_id !== client.id) throw invalidGrant('The refresh token is another client’s');
  if (reading.legacySession) await sessions.insert(reading.legacySession);

  const audited = { ...store, actor: `client:${client.id}`, address };
  const { session, user: stored } = await usable(services, audited, client, id, generation);
  const checked = await chain.reload(stored);
  if (checked.outcome === 'rejected') {
    await endSessions(audited, { id });
    throw noLongerAdmitted(checked.reason);
  }
  const { user } = checked;
  if (user.sessionStamp !== session.userStamp) throw invalidGrant('The session has been revoked');
  const allowed = splitWords(session.scopes).filter(
    (scope) => client.scopes.includes(scope) || IDENTITY_SCOPES.includes(scope),
  );
  const scopes = scopesFor(user, requestedScopes(parameters.scope, allowed));
  const access = { client, scopes, session: { id, user, amr: splitWords(session.amr) } };
  if (reading.legacySession) activity.count(client.id, 'legacy-refresh-token');

  // Within the grace, the previous token leads to the successor that it already has.
  if (generation < session.generation) return issuer.tokens(access, session);
  if (client.refresh === 'reuse')
    return reading.legacySession
      ? issuer.tokens(access, session)
      : { ...(await issuer.tokens(access)), refresh_token: token };

  // The tokens are made first, so that nothing can fail between spending the old one and answering.
  const expiresAtMs = Math.min(store.now() + client.refreshTtlMs, session.endsAtMs);
  const response = await issuer.tokens(access, { ...session, generation: generation + 1, expiresAtMs });
  if (generation > session.generation)
    await store.db('sessions').where({ id, generation: session.generation }).update({ generation });
  if (!(await sessions.advance({ id, generation, expiresAtMs })))
    await usable(services, audited, client, id, generation);
  return response;
}
