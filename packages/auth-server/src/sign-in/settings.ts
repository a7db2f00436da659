import { duration } from '@keyturn/service/duration';
import { flag, httpUrl, list } from '@keyturn/service/settings/fields';
import { z } from 'zod';
import { authorityName } from '../users/fields.js';

const name = z.string().regex(/^(?!database$)[\w.-]{1,64}$/, 'must be one word, and not "database"');
const withName = z.string().includes('{0}', { error: 'must have {0} where the name goes' });
const outside = {
  defaultAuthorities: list(authorityName).default([]),
  timeout: duration.refine((ms) => ms > 0, 'must be more than 0').prefault('3s'),
};

const ldap = z
  .strictObject({
    type: z.literal('ldap'),
    name: name.default('ldap'),
    url: z.url({ protocol: /^ldaps?$/, error: 'must be an ldap:// or ldaps:// URL' }),
    startTls: flag.default(false),
    caFile: z.string().optional(),
    userDn: withName.optional(),
    userBase: z.string().optional(),
    userFilter: withName.default('(uid={0})'),
    managerDn: z.string().optional(),
    managerPassword: z.string().min(1).optional(),
    managerPasswordFile: z.string().optional(),
    passwordCompare: flag.default(false),
    idAttribute: z
      .string()
      .regex(/^[\w-]+$/, 'must be the name of an attribute')
      .optional(),
    trustEmail: flag.optional(),
    groupBase: z.string().optional(),
    groupFilter: z.string().default('(|(member={0})(uniqueMember={0})(memberUid={1}))'),
    groupAttribute: z.string().default('cn'),
    rolePrefix: z.string().default('ROLE_'),
    ...outside,
  })
  .refine((source) => !source.userDn !== !source.userBase, 'needs userDn or userBase, not both')
  .refine(
    (source) => /[\w-]+=\{0\}/.test(source.userDn ?? source.userFilter),
    'needs an attribute that equals the name, as in uid={0}',
  )
  .refine(
    (source) => !source.managerDn === !(source.managerPassword ?? source.managerPasswordFile),
    'needs managerDn together with managerPassword or managerPasswordFile',
  )
  .refine(
    (source) => !(source.startTls && source.url.startsWith('ldaps:')),
    'cannot use startTls with an ldaps:// URL',
  );

const http = z.strictObject({ type: z.literal('http'), name: name.default('http'), url: httpUrl, ...outside });
const database = z.strictObject({ type: z.literal('database'), name: z.literal('database').default('database') });
const custom = z.strictObject({ type: z.literal('custom'), name });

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
