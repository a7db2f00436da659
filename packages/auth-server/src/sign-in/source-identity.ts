import type { Database } from '@keyturn/service/database/open';
import { parsed } from '@keyturn/service/validate';
import { z } from 'zod';
import type { Identity } from '../embedding.js';
import { nameKey } from '../storage/name-key.js';
import { authorityList, email, plainText } from '../users/fields.js';
import type { SourceIdentity } from '../users/identities.js';
import { findAddressOwner } from '../users/queries.js';
import type { User } from '../users/user.js';
import { usableAuthorities } from './authorities.js';

const MAX_ATTRIBUTE_BYTES = 2048;

const identitySchema = z.object({
  stableId: plainText(255).optional(),
  emailVerified: z.boolean().optional(),
  authorities: z.array(z.string()).optional(),
  fallbackAuthorities: authorityList.optional(),
  attributes: z
    .record(z.string(), z.unknown())
    .refine(
      (value) => Buffer.byteLength(JSON.stringify(value)) <= MAX_ATTRIBUTE_BYTES,
      `are larger than ${MAX_ATTRIBUTE_BYTES} bytes`,
    )
    .optional(),
});

export interface CheckedIdentity extends SourceIdentity {
  /** What the source gave as authorities, and cannot be. */
  unusable: readonly string[];
}

/** Checks what a source said of the person who gave this name. */
export function sourceIdentity(source: string, given: string, identity: Identity): CheckedIdentity {
  const { stableId, emailVerified, ...profile } = parsed(identitySchema, identity);
  const { usable, unusable } = usableAuthorities(profile.authorities ?? []);
  const address = email.safeParse(identity.email).data;
  return {
    source,
    username: identity.username && nameKey(identity.username) === nameKey(given) ? identity.username : given,
    stableId,
    unusable,
    fields: {
      profile: { ...profile, ...(profile.authorities && { authorities: usable }) },
      ...(address && { email: address }),
      ...(address && emailVerified !== undefined && { emailVerified }),
    },
  };
}

/** A source cannot vouch for an address that is verified for a user who is not its own. */
export async function withoutTakenAddress(
  db: Database,
  identity: CheckedIdentity,
  stored: User | undefined,
): Promise<CheckedIdentity> {
  const { email, emailVerified } = identity.fields;
  if (!email || !emailVerified || (stored?.emailVerified && stored.email === email)) return identity;
  const owner = await findAddressOwner(db, email);
  const isTaken = owner !== undefined && owner.source !== identity.source;
  return isTaken ? { ...identity, fields: { ...identity.fields, emailVerified: false } } : identity;
}

/** Most sign-ins and refreshes bring no news, and then write nothing. */
export function isUpToDate(user: User, { username, stableId, fields }: SourceIdentity): boolean {
  const news = { ...user, ...fields, stableId: stableId ?? user.stableId };
  return nameKey(username) === nameKey(user.username) && JSON.stringify(news) === JSON.stringify(user);
}
