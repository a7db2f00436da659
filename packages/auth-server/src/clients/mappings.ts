import { z } from 'zod';
import { attributeKey, MAX_LIST_LENGTH } from '../users/fields.js';
import { namedValues } from '../users/named-values.js';
import { IS_RESERVED } from './reserved-names.js';

export const USER_SOURCES = ['id', 'username', 'email', 'firstName', 'lastName'] as const;
export const ATTRIBUTE_PREFIX = 'attributes.';

/** For each name, where its value comes from. */
export type Mapping = Readonly<Record<string, string>>;

const source = z
  .string()
  .refine(
    (text) =>
      text.startsWith(ATTRIBUTE_PREFIX)
        ? attributeKey.safeParse(text.slice(ATTRIBUTE_PREFIX.length)).success
        : [...USER_SOURCES, 'authorities'].includes(text),
    `must come from ${USER_SOURCES.join(', ')}, authorities or ${ATTRIBUTE_PREFIX}KEY`,
  );

export function mappingFor(place: keyof typeof IS_RESERVED): z.ZodType<Mapping> {
  const name = z
    .string()
    .regex(/^[A-Za-z][\w.:/-]{0,127}$/, 'must be a word or a URI of up to 128 characters, and begin with a letter')
    .refine((text) => !IS_RESERVED[place](text), 'is a reserved name: clients or verifiers act on it');
  return namedValues(name, source).refine(
    (mapping) => Object.keys(mapping).length <= MAX_LIST_LENGTH,
    `has more than ${MAX_LIST_LENGTH} entries`,
  );
}
