import { z } from 'zod';
import { attributeKey, attributeValue, MAX_LIST_LENGTH } from '../users/fields.js';
import { namedValues } from '../users/named-values.js';
import { IS_RESERVED } from './reserved-names.js';

export const USER_SOURCES = ['id', 'username', 'email', 'firstName', 'lastName'] as const;
const ATTRIBUTE_PREFIX = 'attributes.';
/** After an attribute's key: its text is a number, a flag, a list or an object. */
export const JSON_SUFFIX = ':json';
/** Before a value that is the same for everyone. */
export const TEXT_PREFIX = 'text:';

export const attributeKeyIn = (source: string): string =>
  source.slice(ATTRIBUTE_PREFIX.length, source.endsWith(JSON_SUFFIX) ? -JSON_SUFFIX.length : undefined);

/** For each name, where its value comes from. */
export type Mapping = Readonly<Record<string, string>>;

function isSource(text: string): boolean {
  if (text.startsWith(TEXT_PREFIX)) return attributeValue.safeParse(text.slice(TEXT_PREFIX.length)).success;
  if (text.startsWith(ATTRIBUTE_PREFIX)) return attributeKey.safeParse(attributeKeyIn(text)).success;
  return [...USER_SOURCES, 'authorities'].includes(text);
}

const source = z
  .string()
  .refine(
    isSource,
    `must come from ${USER_SOURCES.join(', ')}, authorities or ${ATTRIBUTE_PREFIX}KEY, or be ${TEXT_PREFIX}VALUE`,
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
