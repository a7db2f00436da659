import type { Client } from '../clients/client.js';
import { attributeKeyIn, JSON_SUFFIX, type Mapping, TEXT_PREFIX, USER_SOURCES } from '../clients/mappings.js';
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

function valueFrom(source: string, { client, user, scopes, reach }: Disclosure): unknown {
  if (reach === 'identity' && !scopes.some((scope) => scope === SCOPE_OF_SOURCE[source])) return undefined;
  if (source === 'authorities') return user ? authoritiesOf(user) : client.authorities;
  if (source.startsWith(TEXT_PREFIX)) return source.slice(TEXT_PREFIX.length);
  if (!user) return undefined;
  const field = USER_SOURCES.find((name) => name === source);
  if (field) return user[field] ?? undefined;
  const key = attributeKeyIn(source);
  const text = Object.hasOwn(user.attributes, key) ? user.attributes[key] : undefined;
  return text !== undefined && source.endsWith(JSON_SUFFIX) ? jsonValueOf(text) : text;
}

/** Text that is not JSON stays text, and so does a number that would lose digits and become someone else's id. */
function jsonValueOf(text: string): unknown {
  try {
    return JSON.parse(text, (_name, value: unknown) => {
      if (typeof value === 'number' && Math.abs(value) > Number.MAX_SAFE_INTEGER)
        throw new RangeError('Too many digits');
      return value;
    });
  } catch {
    return text;
  }
}

/** A name whose source has no value is left out. */
export function mappedValues(mapping: Mapping, disclosure: Disclosure): Record<string, unknown> {
  const entries = Object.entries(mapping).map(([name, source]) => [name, valueFrom(source, disclosure)]);
  return Object.fromEntries(entries.filter(([, value]) => value !== undefined));
}
