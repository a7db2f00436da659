import type { Attempt, Message, Sender } from '../outbox/outbox.js';
import { ATTEMPT_MS, Smtp } from '../outbox/smtp.js';
import type { Settings } from '../settings.js';
import { findAction } from '../users/action-tokens.js';
import { isMailable } from '../users/fields.js';
import type { QueuedMail } from '../users/mail.js';
import { type Letter, linkLetter, noticeLetter } from './letters.js';
import { mintLink } from './links.js';
import type { AccountServices } from './services.js';

/** RFC 5321 §4.5.4.1 */
const MAIL_GIVE_UP_AFTER_MS = 5 * 86_400_000;

const DROPPED: Attempt = { outcome: 'dropped' };

export const smtpOf = ({ mailUrl, mailFrom, brandName }: Settings): Smtp | undefined =>
  mailUrl && mailFrom ? new Smtp(mailUrl, mailFrom, brandName) : undefined;

/** A link gets its token here, so the outbox never holds one, and a dead mail server uses up none of its lifetime. */
export class MailSender implements Sender<QueuedMail> {
  readonly atOnce = 4;
  readonly leaseMs = ATTEMPT_MS + 30_000;
  readonly giveUpAfterMs = MAIL_GIVE_UP_AFTER_MS;

  constructor(private readonly services: AccountServices) {}

  async send({ payload, isFirstAttempt, ageMs }: Message<QueuedMail>): Promise<Attempt> {
    const { settings, store, limits } = this.services;
    const smtp = smtpOf(settings);
    if ('notice' in payload) {
      const { to, mayBeStrangers } = payload;
      if (!smtp) return DROPPED;
      const isCounted = mayBeStrangers && isFirstAttempt;
      if (isCounted && !(await limits.throttle.admits(limits.unverifiedMailbox(to, 'notices')))) return DROPPED;
      return this.#post(smtp, to, noticeLetter(settings, payload), ageMs);
    }
    const action = await findAction(store.db, { id: payload.actionId });
    if (!action?.email) return DROPPED;
    // Someone has been told that this mail will come.
    if (!smtp) return { outcome: 'failed', cause: 'A server has no mailUrl' };
    const link = await mintLink(this.services, action.id, action.purpose);
    return this.#post(smtp, action.email, linkLetter(settings, action, link), ageMs);
  }

  async #post(smtp: Smtp, to: string, letter: Letter, ageMs: number): Promise<Attempt> {
    if (!isMailable(to))
      return { outcome: 'failed', cause: 'An address has characters that Keyturn sends no mail to', isFinal: true };
    const { inBothForms } = await import('./letter-forms.js');
    return smtp.send({ to, ...inBothForms(this.services.settings, letter) }, ageMs);
  }
}
