import { duration } from '@keyturn/service/duration';
import { flag, httpUrl, list } from '@keyturn/service/settings/fields';
import { z } from 'zod';
import { authorityName } from '../users/fields.js';

const name = z.string().regex(/^(?!database$)[\w.-]{1,64}$/, 'must be one word, and not "database"');
const withName = z.string().includes('{0}', { error: 'must have {0} where the name goes' });
const attribute = z.string().regex(/^[\w-]+$/, 'must be the name of an attribute');
const onlyAuthorities = list(z.string().min(1, 'cannot be empty')).optional();
/** Where the source's users change or reset their password. */
const passwordUrl = httpUrl.optional();
const outside = {
  onlyAuthorities,
  passwordUrl,
  defaultAuthorities: list(authorityName).default([]),
  timeout: duration.refine((ms) => ms > 0, 'must be more than 0').prefault('3s'),
};

/** Active Directory also takes `{0}@example.org` and `EXAMPLE\{0}` in place of a DN. */
const isBindName = (userDn = ''): boolean => /^(\{0\}@[\w.-]+|[\w.-]+\\\{0\})$/.test(userDn);
const baseOfDomain = (bindName: string): string => `dc=${bindName.replace('{0}@', '').split('.').join(',dc=')}`;

const ldap = z
  .strictObject({
    type: z.literal('ldap'),
    name: name.default('ldap'),
    url: z.url({ protocol: /^ldaps?$/, error: 'must be an ldap:// or ldaps:// URL' }),
    startTls: flag.default(false),
    caFile: z.string().optional(),
    userDn: withName.optional(),
    userBase: z.string().optional(),
    userFilter: withName.optional(),
    usernameAttribute: attribute.optional(),
    managerDn: z.string().optional(),
    managerPassword: z.string().min(1).optional(),
    managerPasswordFile: z.string().optional(),
    passwordCompare: flag.default(false),
    idAttribute: attribute.optional(),
    trustEmail: flag.optional(),
    groupBase: z.string().optional(),
    groupFilter: z.string().optional(),
    nestedGroups: flag.default(false),
    groupAttribute: z.string().default('cn'),
    rolePrefix: z.string().default('ROLE_'),
    roleUpperCase: flag.default(true),
    ...outside,
  })
  .refine(({ userDn, userBase }) => isBindName(userDn) || !userDn !== !userBase, 'needs userDn or userBase, not both')
  .refine(
    ({ userDn }) => !userDn || isBindName(userDn) || /[\w-]+=[^,+=]*\{0\}/.test(userDn),
    'needs a userDn like uid={0},dc=example,dc=org or {0}@example.org',
  )
  .refine(
    ({ userDn, userBase }) => !isBindName(userDn) || userDn?.includes('@') || userBase,
    'needs userBase, since userDn does not name a DNS domain',
  )
  .refine(
    ({ userDn, usernameAttribute }) => !usernameAttribute || !userDn || isBindName(userDn),
    'cannot use usernameAttribute with a DN in userDn, which already says what the name is',
  )
  .refine(
    ({ userDn, passwordCompare }) => !(passwordCompare && isBindName(userDn)),
    'cannot use passwordCompare with Active Directory',
  )
  .refine(({ nestedGroups, groupBase }) => !nestedGroups || groupBase, 'needs groupBase for nestedGroups')
  .refine(
    (source) => !source.managerDn === !(source.managerPassword ?? source.managerPasswordFile),
    'needs managerDn together with managerPassword or managerPasswordFile',
  )
  .refine((source) => !(source.startTls && source.url.startsWith('ldaps:')), 'cannot use startTls with an ldaps:// URL')
  .transform(({ userDn, userBase, ...source }) => {
    const bindName = isBindName(userDn) ? userDn : undefined;
    return bindName
      ? { ...source, bindName, userDn: undefined, userBase: userBase ?? baseOfDomain(bindName) }
      : { ...source, bindName, userDn, userBase };
  });

const http = z.strictObject({ type: z.literal('http'), name: name.default('http'), url: httpUrl, ...outside });
const database = z.strictObject({ type: z.literal('database'), name: z.literal('database').default('database') });
const custom = z.strictObject({ type: z.literal('custom'), name, onlyAuthorities, passwordUrl });

export type LdapSettings = z.output<typeof ldap>;
export type HttpSettings = z.output<typeof http>;

export const signInSettings = z
  .array(z.discriminatedUnion('type', [database, ldap, http, custom], 'must be database, ldap, http or custom'))
  .min(1, 'needs at least one source')
  .refine(
    (sources) => new Set(sources.map((source) => source.name)).size === sources.length,
    'has two sources of one name; give each its own name',
  )
  .prefault([{ type: 'database' }]);

export type SignInSettings = z.output<typeof signInSettings>;

export function passwordUrlOf(sources: SignInSettings, sourceName: string): string | undefined {
  const source = sources.find(({ name }) => name === sourceName);
  return source?.type === 'database' ? undefined : source?.passwordUrl;
}
