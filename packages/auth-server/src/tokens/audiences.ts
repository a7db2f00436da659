import { invalidGrant, Problem } from '@keyturn/service/problem';
import type { Client } from '../clients/client.js';
import type { Audiences, Reach } from '../sessions/session.js';

const invalidTarget = (message: string): Problem => new Problem('invalid', 'invalid_target', message);

/** RFC 8707 §2: those that were asked for, which must all be the client's. */
export function askedAudiences(targets: readonly string[], { audiences }: Pick<Client, 'audiences'>): Audiences {
  const refused = targets.find((target) => !audiences.includes(target));
  if (refused !== undefined) throw invalidTarget(`The audience is not this client's: ${refused.slice(0, 255)}`);
  return targets.length > 0 ? targets : null;
}

/** RFC 8707 §2.2: for a token of an earlier authorization, which can only narrow that. */
export function narrowedAudiences(granted: Audiences, asked: Audiences, client: Client): Audiences {
  if (granted === null) return asked;
  const refused = asked?.find((audience) => !granted.includes(audience));
  if (refused !== undefined) throw invalidTarget(`The audience was not asked for at the sign-in: ${refused}`);
  const left = asked ?? granted.filter((audience) => client.audiences.includes(audience));
  // No request could succeed, so the app must be told to sign in again.
  if (left.length === 0) throw invalidGrant('The client no longer has any of the audiences that were granted');
  return left;
}

export function requireReachFor(audiences: Audiences, reach: Reach): void {
  if (audiences !== null && reach === 'identity')
    throw invalidTarget('A token for an API needs a scope of that API. These scopes only say who the user is');
}
