import type { Attempt, Message, Sender } from '../outbox/outbox.js';
import { ATTEMPT_MS, Smtp } from '../outbox/smtp.js';
import type { Settings } from '../settings.js';
import { findAction } from '../users/action-tokens.js';
import { isMailable } from '../users/fields.js';
import type { Notice, QueuedMail } from '../users/mail.js';
import { findAddressOwner } from '../users/queries.js';
import { addressInUseLetter, type Letter, linkLetter, noticeLetter } from './letters.js';
import { ADDRESS_PURPOSES, mintLink } from './links.js';
import type { AccountServices } from './services.js';

/** RFC 5321 §4.5.4.1 */
const MAIL_GIVE_UP_AFTER_MS = 5 * 86_400_000;

const DROPPED: Attempt = { outcome: 'dropped' };

interface Draft {
  to: string;
  letter: Letter;
  /** Tells an operator whose mail was given up. */
  about: string;
}

export const smtpOf = ({ mailUrl, mailFrom, brandName }: Settings): Smtp | undefined =>
  mailUrl && mailFrom ? new Smtp(mailUrl, mailFrom, brandName) : undefined;

/** A link gets its token here, so the outbox never holds one, and a dead mail server uses up none of its lifetime. */
export class MailSender implements Sender<QueuedMail> {
  readonly atOnce = 4;
  readonly leaseMs = ATTEMPT_MS + 30_000;
  readonly giveUpAfterMs = MAIL_GIVE_UP_AFTER_MS;

  constructor(private readonly services: AccountServices) {}

  async send({ payload, isFirstAttempt, ageMs }: Message<QueuedMail>): Promise<Attempt> {
    const { settings } = this.services;
    const smtp = smtpOf(settings);
    // A link waits for a server that can send it: someone has been told that it will come.
    if (!smtp && 'notice' in payload) return DROPPED;
    const draft = await ('notice' in payload ? this.#notice(payload, isFirstAttempt) : this.#link(payload.actionId));
    if (!draft) return DROPPED;
    if (!smtp) return { outcome: 'failed', cause: 'A server has no mailUrl' };
    const { to, letter, about } = draft;
    const { inBothForms } = await import('./letter-forms.js');
    const attempt: Attempt = isMailable(to)
      ? await smtp.send({ to, ...inBothForms(settings, letter) }, ageMs)
      : { outcome: 'failed', cause: 'The address has characters that Keyturn sends no mail to', isFinal: true };
    return attempt.outcome === 'failed' && attempt.isFinal
      ? { ...attempt, cause: `${attempt.cause} (${about})` }
      : attempt;
  }

  async #notice(notice: Notice, isFirstAttempt: boolean): Promise<Draft | undefined> {
    const { settings, limits } = this.services;
    const { to, mayBeStrangers, username } = notice;
    const isCounted = mayBeStrangers && isFirstAttempt;
    if (isCounted && !(await limits.throttle.admits(limits.unverifiedMailbox(to, 'notices')))) return undefined;
    return { to, letter: noticeLetter(settings, notice), about: `notice for ${username}` };
  }

  async #link(id: string): Promise<Draft | undefined> {
    const { settings, store } = this.services;
    const action = await findAction(store.db, { id });
    if (!action?.email) return undefined;
    const { email: to, user, purpose } = action;
    const about = `${purpose} for ${user.username}`;
    const owner = ADDRESS_PURPOSES.some((name) => name === purpose) && (await findAddressOwner(store.db, to));
    if (owner && owner.email === to && owner.id !== user.id)
      return { to, letter: addressInUseLetter(settings, user, owner), about };
    return { to, letter: linkLetter(settings, action, await mintLink(this.services, id, purpose)), about };
  }
}
