import { z } from 'zod';
import { isMailable, plainText } from '../users/fields.js';

export const mailUrl = z
  .string()
  .refine(
    (text) => {
      const url = URL.parse(text);
      return /^smtps?:\/\/\S+$/i.test(text) && !!url?.hostname && url.pathname.length <= 1 && !/#|\?.*@/.test(text);
    },
    {
      error:
        'must be like smtp://user:password@host:587 or smtps://host, with / ? # and spaces in the password percent-encoded',
      abort: true,
    },
  )
  .refine(
    (text) => !['logger', 'debug', 'transactionLog'].some((name) => new URL(text).searchParams.has(name)),
    'cannot switch on nodemailer’s log, which would hold links',
  );

export const mailFrom = plainText(320).refine(
  (text) => isMailable(/^[^<>]*<(.+)>$/.exec(text)?.[1] ?? text),
  'must be like accounts@example.org or Example <accounts@example.org>',
);
