import { duration } from '@keyturn/service/duration';
import { flag, httpUrl, list } from '@keyturn/service/settings/fields';
import { z } from 'zod';
import { CREDENTIAL_PARAMETERS, isCustomGrantName } from '../../clients/client.js';

/** These are the provider's to judge, and some are the client's credentials. No hook sees them. */
export const CLIENT_PARAMETERS = ['grant_type', ...CREDENTIAL_PARAMETERS];

export const BAD_GRANT_NAME = 'must be one word or a URI, and no built-in or standard grant type';

const parameterName = z
  .string()
  .regex(/^[\x21-\x7e]{1,64}$/, 'must be the name of a parameter')
  .refine((name) => name !== 'scope' && !CLIENT_PARAMETERS.includes(name), 'cannot be one of OAuth’s own parameters');

export const customGrantOptions = z
  .strictObject({
    /** Absent when an embedding program passes the hook. */
    url: httpUrl.optional(),
    timeout: duration.refine((ms) => ms > 0, 'must be more than 0').prefault('3s'),
    /** The parameters that say whose credential is tried, such as a phone number. */
    identifiedBy: list(parameterName).default([]),
    /** The one that carries the second factor, for a grant whose own code is already called `otp`. */
    otpParameter: parameterName.default('otp'),
    /** Lets in users whose source cannot be asked about them without a password. The hook must then check them. */
    admitUnchecked: flag.default(false),
  })
  .refine(
    ({ identifiedBy, otpParameter }) => !identifiedBy.includes(otpParameter),
    'cannot be identified by its otpParameter',
  );

export const customGrantSettings = z
  .record(z.string(), customGrantOptions)
  .superRefine((grants, context) => {
    for (const name of Object.keys(grants))
      if (!isCustomGrantName(name)) context.addIssue({ code: 'custom', path: [name], message: BAD_GRANT_NAME });
  })
  .default({});

export type CustomGrantOptions = z.output<typeof customGrantOptions>;
