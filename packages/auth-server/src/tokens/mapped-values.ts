import type { Client } from '../clients/client.js';
import { ATTRIBUTE_PREFIX, type Mapping, USER_SOURCES } from '../clients/mappings.js';
import type { Reach } from '../sessions/session.js';
import { authoritiesOf, type User } from '../users/user.js';

/** Whom values are about, and how much of them the client has been let to know. */
export interface Disclosure {
  client: Client;
  /** Absent for a client's own token. */
  user: User | undefined;
  scopes: readonly string[];
  reach: Reach;
}

/** What the user consented to, for an app that asked only who they are. No such scope covers the other sources. */
const SCOPE_OF_SOURCE: Readonly<Record<string, string>> = {
  id: 'openid',
  username: 'profile',
  firstName: 'profile',
  lastName: 'profile',
  email: 'email',
};

function valueFrom(
  source: string,
  { client, user, scopes, reach }: Disclosure,
): string | readonly string[] | undefined {
  if (reach === 'identity' && !scopes.some((scope) => scope === SCOPE_OF_SOURCE[source])) return undefined;
  if (source === 'authorities') return user ? authoritiesOf(user) : client.authorities;
  if (!user) return undefined;
  const field = USER_SOURCES.find((name) => name === source);
  if (field) return user[field] ?? undefined;
  const key = source.slice(ATTRIBUTE_PREFIX.length);
  return Object.hasOwn(user.attributes, key) ? user.attributes[key] : undefined;
}

/** A name whose source has no value is left out. */
export function mappedValues(mapping: Mapping, disclosure: Disclosure): Record<string, unknown> {
  const entries = Object.entries(mapping).map(([name, source]) => [name, valueFrom(source, disclosure)]);
  return Object.fromEntries(entries.filter(([, value]) => value !== undefined));
}
