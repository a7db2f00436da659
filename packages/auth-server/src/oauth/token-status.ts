import { Problem } from '@keyturn/service/problem';
import type { Client } from '../clients/client.js';
import { forbidSession } from '../sessions/ending.js';
import type { Activity } from '../storage/activity.js';
import { auditedAsClient, EXPIRY_MARGIN_MS } from '../storage/change.js';
import type { Store } from '../storage/store.js';
import type { TokenReader, VerifiedToken } from '../tokens/reader.js';
import { revokeAccessToken } from '../tokens/revoke.js';
import { invalidClient } from './client-authentication.js';
import { type ClientRequest, required } from './request.js';

function maySee({ id, introspects }: Client, { kind, claims }: VerifiedToken): boolean {
  if (claims.client_id === id) return true;
  // A refresh token is its client's business alone; an API that was told it is active might take it for access.
  return kind === 'access' && introspects.some((audience) => audience === '*' || claims.aud?.includes(audience));
}

export interface TokenCheckers {
  reader: TokenReader;
  activity: Activity;
}

/** Notes an access token that the old server issued, for `doctor`. Keyturn's own have a key id or, if opaque, an issuer. */
export function noteIfOld(activity: Activity, { kind, kid, byLegacyKey, claims }: VerifiedToken): void {
  if (kind !== 'access' || kid !== undefined || (!byLegacyKey && claims.iss !== undefined)) return;
  activity.count(claims.client_id, 'legacy-access-token');
  activity.sightings.oldAccessToken(claims.client_id, claims.exp * 1000);
}

/** The token, if it is active and this client may know about it. */
export async function visibleToken(
  { reader, activity }: TokenCheckers,
  { client, parameters }: ClientRequest,
): Promise<VerifiedToken | undefined> {
  if (client.secretHash === null) throw invalidClient('Only a client with a secret can check tokens');
  const checked = await reader.active(required(parameters, 'token'));
  if (checked.valid) noteIfOld(activity, checked);
  return checked.valid && maySee(client, checked) ? checked : undefined;
}

/** RFC 7662 */
export async function introspect(services: TokenCheckers, request: ClientRequest): Promise<object> {
  const token = await visibleToken(services, request);
  if (!token) return { active: false };
  const { claims, kind } = token;
  const accessType = claims.cnf ? 'DPoP' : 'bearer';
  return {
    ...claims,
    ...(kind === 'refresh' && { tl: undefined, terms: undefined }),
    active: true,
    token_type: kind === 'access' ? accessType : 'refresh_token',
    scope: Array.isArray(claims.scope) ? claims.scope.join(' ') : claims.scope,
    username: claims.user_name ?? claims.preferred_username,
  };
}

/** RFC 7009. A refresh token takes its session and all its access tokens with it; an access token goes alone. */
export async function revoke(
  { reader, store }: { reader: TokenReader; store: Store },
  { client, parameters, address }: ClientRequest,
): Promise<void> {
  const token = required(parameters, 'token');
  const checked = await reader.signed(token);
  // §2.2: a token that is not valid anyway is no error.
  if (!checked.valid || checked.kind === 'id') return;
  const { claims, kind, legacySession } = checked;
  if (claims.client_id !== client.id)
    throw new Problem('invalid', 'unauthorized_client', 'A client can revoke only its own tokens');
  const audited = auditedAsClient(store, client.id, address);
  if (legacySession)
    await forbidSession(audited, legacySession.id, client.id, legacySession.sweepAtMs, 'session.revoked');
  // The session may be one that a restore has lost.
  else if (kind === 'refresh')
    await forbidSession(audited, claims.sid ?? '', client.id, claims.exp * 1000, 'session.revoked');
  else if (claims.exp * 1000 + EXPIRY_MARGIN_MS > store.clock.earliestMs())
    await revokeAccessToken(audited, token, checked);
}
