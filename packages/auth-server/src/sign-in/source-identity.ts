import { parsed } from '@keyturn/service/validate';
import { z } from 'zod';
import type { Identity, SignInSource } from '../embedding.js';
import { authorityList, email, nameKey, plainText } from '../users/fields.js';
import type { SourceIdentity } from '../users/identities.js';
import type { User } from '../users/user.js';

const MAX_ATTRIBUTE_BYTES = 2048;

const identitySchema = z.object({
  stableId: plainText(255).optional(),
  emailVerified: z.boolean().optional(),
  authorities: authorityList.optional(),
  fallbackAuthorities: authorityList.optional(),
  attributes: z
    .record(z.string(), z.unknown())
    .refine(
      (value) => Buffer.byteLength(JSON.stringify(value)) <= MAX_ATTRIBUTE_BYTES,
      `are larger than ${MAX_ATTRIBUTE_BYTES} bytes`,
    )
    .optional(),
});

/** Checks what a source said of the person who gave this name. */
export function sourceIdentity(source: SignInSource, given: string, identity: Identity): SourceIdentity {
  const { stableId, emailVerified, ...profile } = parsed(identitySchema, identity);
  const address = email.safeParse(identity.email).data;
  return {
    source: source.name,
    username: identity.username && nameKey(identity.username) === nameKey(given) ? identity.username : given,
    stableId,
    fields: {
      profile,
      ...(address && { email: address }),
      ...(address && emailVerified !== undefined && { emailVerified }),
    },
  };
}

/** Most sign-ins and refreshes bring no news, and then write nothing. */
export function isUpToDate(user: User, { stableId, fields }: SourceIdentity): boolean {
  const news = { ...user, ...fields, stableId: stableId ?? user.stableId };
  return JSON.stringify(news) === JSON.stringify(user);
}
