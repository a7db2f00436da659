import { conflict, invalid } from '@keyturn/service/problem';
import { sealUntil, unsealInTime } from '../keys/seals.js';
import type { AuditedStore } from '../storage/change.js';
import { enrol, enrolmentUri, newTotpSecret, stepOf, type WithRecoveryCodes } from '../users/second-factor.js';
import type { User } from '../users/user.js';
import type { AccountServices } from './services.js';

const ENROLMENT_MS = 3_600_000;

/** A key that the user is putting into their authenticator app. Nothing is stored until a code shows that they have. */
export interface Enrolment {
  secret: string;
  uri: string;
  /** The key, sealed for this user. */
  ticket: string;
}

const purposeOf = ({ id, sessionStamp }: User): string => `enrolment of ${id} ${sessionStamp}`;

function enrolmentOf({ settings }: AccountServices, user: User, secret: string, ticket: string): Enrolment {
  return { secret, ticket, uri: enrolmentUri(secret, settings.brandName, user.username) };
}

export async function beginEnrolment(services: AccountServices, user: User): Promise<Enrolment> {
  if (user.totpSecret) throw conflict('The second factor is already on');
  const secret = newTotpSecret();
  const ticket = await sealUntil(services, purposeOf(user), { secret }, services.store.now() + ENROLMENT_MS);
  return enrolmentOf(services, user, secret, ticket);
}

export async function findEnrolment(
  services: AccountServices,
  user: User,
  ticket = '',
): Promise<Enrolment | undefined> {
  const opened = await unsealInTime<{ secret: string }>(services, purposeOf(user), ticket);
  return opened && enrolmentOf(services, user, opened.secret, ticket);
}

export async function finishEnrolment(
  services: AccountServices,
  audited: AuditedStore,
  user: User,
  { ticket, otp = '' }: { ticket?: string | undefined; otp?: string | undefined },
): Promise<WithRecoveryCodes> {
  const { secret } = (await findEnrolment(services, user, ticket)) ?? {};
  if (!secret) throw invalid('That key has expired. Remove it from your authenticator app, and add a new one');
  const step = stepOf(secret, otp, services.store.now());
  if (step === undefined)
    throw invalid('That code does not fit this key. Use the entry that you added last, and its current code');
  return enrol(audited, services.vault, user, secret, step);
}
