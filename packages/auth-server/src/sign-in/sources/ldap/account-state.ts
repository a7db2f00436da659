import type { Entry } from 'ldapts';
import type { SignInResult } from '../../../embedding.js';
import { SourceRefusal } from '../directory.js';
import { rawValuesOf, valuesOf } from './syntax.js';

export type Rejection = Extract<SignInResult, { outcome: 'rejected' }>;

export const BAD_CREDENTIALS: Rejection = { outcome: 'rejected', reason: 'bad-credentials' };
export const DISABLED: Rejection = { outcome: 'rejected', reason: 'disabled' };

/**
 * How an administrator's "disabled" is written by OpenLDAP, Active Directory and 389 Directory Server. A lock-out after
 * wrong passwords is not among them, or any guesser could end the owner's sessions.
 */
const DISABLED_BY: Record<string, (value: string) => boolean> = {
  pwdAccountLockedTime: (value) => value === '000001010000Z',
  userAccountControl: (value) => (Number(value) & 2) !== 0,
  nsAccountLock: (value) => value.toLowerCase() === 'true',
};

export const STATE_ATTRIBUTES = [...Object.keys(DISABLED_BY), 'accountExpires'];

export const isDisabled = (entry: Entry): boolean =>
  Object.entries(DISABLED_BY).some(([attribute, holds]) => valuesOf(entry, attribute).some(holds));

const TICKS_PER_MS = 10_000;
const START_OF_1601_MS = Date.UTC(1601, 0, 1);

/** Active Directory counts from 1601. Its "never" is 0, or the largest number, which lies far enough ahead. */
export function expiryMsOf(entry: Entry): number | undefined {
  const ticks = Number(valuesOf(entry, 'accountExpires')[0]);
  return ticks > 0 ? START_OF_1601_MS + Math.floor(ticks / TICKS_PER_MS) : undefined;
}

/** The ids of 389 Directory Server, Active Directory, and RFC 4530. The first may be given an entryUUID later. */
export const ID_ATTRIBUTES = ['nsUniqueId', 'objectGUID', 'entryUUID'];

/** It names its attribute, so that a value written into one cannot pass for another entry's id in another. */
export function stableIdOf(entry: Entry, attributes: readonly string[]): string | undefined {
  return attributes.flatMap((attribute) =>
    rawValuesOf(entry, attribute).map(
      (id) => `${attribute.toLowerCase()}:${Buffer.isBuffer(id) ? id.toString('hex') : id}`,
    ),
  )[0];
}

const NOT_NOW = 'The directory does not let this user sign in at this time or from this machine';
const PASSWORD_EXPIRED = 'User credentials have expired; change the password in the directory';

/** Active Directory's reasons for refusing a bind: Windows error codes, in hexadecimal. */
const BY_SUB_CODE: Record<string, Rejection | string> = {
  '530': NOT_NOW,
  '531': NOT_NOW,
  '532': PASSWORD_EXPIRED,
  '533': DISABLED,
  '701': DISABLED,
  '773': PASSWORD_EXPIRED,
  '775': { outcome: 'rejected', reason: 'locked' },
};

/** Throws for a reason that a rejection has no word for. */
export function rejectionOfBind({ message }: Error): Rejection {
  const reason = BY_SUB_CODE[/AcceptSecurityContext error, data (\d+),/.exec(message)?.[1] ?? ''] ?? BAD_CREDENTIALS;
  if (typeof reason === 'string') throw new SourceRefusal('invalid_grant', reason);
  return reason;
}
