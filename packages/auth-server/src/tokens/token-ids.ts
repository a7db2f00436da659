import type { Database } from '@keyturn/service/database/open';
import type { Client } from '../clients/client.js';
import { newId } from '../storage/ids.js';
import { hasTimelineMark } from '../storage/timeline-ids.js';

// The feed is one list for the ids of keys, sessions, stamps and tokens. Whoever holds the legacy key chooses the
// `jti` of a token signed with it, so such an id must never be listed where it would void something else.

const LEGACY_PREFIX = 'legacy:';
const UUID_VERSION_AT = 14;
const OWN_TOKEN_ID = /^[0-9a-f]{8}-[0-9a-f]{4}-8/;

/** A UUID of version 8, which Spring never makes. A pinned client's tokens count as legacy ones, and keep version 4. */
export function newAccessTokenId({ pinned }: Client): string {
  const id = newId();
  return pinned ? id : `${id.slice(0, UUID_VERSION_AT)}8${id.slice(UUID_VERSION_AT + 1)}`;
}

/** The id under which the feed lists a token that the legacy key signed. */
export const legacyTokenId = (jti: string): string => LEGACY_PREFIX + jti;

const OWN_ID_COLUMNS = [
  ['keys', 'kid'],
  ['legacyKeys', 'kid'],
  ['sessions', 'id'],
  ['clients', 'tokenStamp'],
  ['users', 'tokenStamp'],
] as const;

export async function isOwnId(db: Database, id: string): Promise<boolean> {
  if (OWN_TOKEN_ID.test(id) || id.startsWith(LEGACY_PREFIX) || hasTimelineMark(id)) return true;
  for (const [table, column] of OWN_ID_COLUMNS) if (await db(table).where(column, id).first(column)) return true;
  return false;
}
