import { Problem } from '@keyturn/service/problem';
import { errors, type KoaContextWithOIDC } from 'oidc-provider';
import type { Client } from '../../clients/client.js';
import type { Audiences } from '../../sessions/session.js';
import { askedAudiences, requireReachFor } from '../../tokens/audiences.js';
import { reachOf } from '../../tokens/authorization.js';
import { MAX_ASKED_SCOPES, mayHaveScope, TOO_MANY_SCOPES } from '../../tokens/scopes.js';
import { oauthErrorText } from '../error-text.js';
import { RESOURCE } from './consent.js';
import { requestState } from './state.js';

/**
 * The provider carries resources from the request to the code, but they must be URIs, and an audience is any name. So
 * each audience is a resource under this prefix, with no scopes. The provider never sees a caller's own `resource`.
 */
const AUDIENCE_PREFIX = 'urn:keyturn:audience:';

export const requestedResources = (): string[] => [
  RESOURCE,
  ...(requestState().targets ?? []).map((target) => AUDIENCE_PREFIX + encodeURIComponent(target)),
];

export function audiencesIn(resources: string | readonly string[] = []): Audiences {
  const audiences = [resources]
    .flat()
    .filter((resource) => resource.startsWith(AUDIENCE_PREFIX))
    .map((resource) => decodeURIComponent(resource.slice(AUDIENCE_PREFIX.length)));
  return audiences.length > 0 ? audiences : null;
}

function availableScopes({ oidc }: KoaContextWithOIDC, client: Client): readonly string[] {
  const { askedScopes } = requestState();
  const refused = askedScopes?.find((scope) => !mayHaveScope(client, scope));
  if (refused) throw new errors.InvalidScope("The scope is not this client's", refused);
  // A request that was pushed, or goes on after a page, has only the provider's record of what was asked for.
  const asked = askedScopes ?? [...oidc.requestParamScopes];
  // A device is told now, and not after its user has signed in for nothing.
  if (asked.length === 0 && (client.anyScope || oidc.route === 'device_authorization'))
    throw new errors.InvalidScope('The client has no scopes of its own, so it must ask for one', '');
  if (!client.anyScope) return client.scopes;
  if (asked.length > MAX_ASKED_SCOPES) throw new errors.InvalidScope(TOO_MANY_SCOPES, '');
  return asked.filter((scope) => mayHaveScope(client, scope));
}

function checkAudiences({ oidc }: KoaContextWithOIDC, client: Client, targets: readonly string[]): void {
  try {
    requireReachFor(askedAudiences(targets, client), reachOf(client, 'any browser', [...oidc.requestParamScopes]));
  } catch (error) {
    // Only the provider's own errors are redirected to the app.
    throw error instanceof Problem ? new errors.InvalidTarget(oauthErrorText(error.message)) : error;
  }
}

/** The provider asks this for each resource, once the redirect URI has passed, and again after each page. */
export function resourceServerInfo(ctx: KoaContextWithOIDC, resource: string): { scope: string } {
  const { client } = requestState();
  if (!client) throw new Error('A resource was checked without a client');
  if (resource === RESOURCE) return { scope: availableScopes(ctx, client).join(' ') };
  checkAudiences(ctx, client, audiencesIn(resource) ?? [resource]);
  return { scope: '' };
}
