import type { SentLink } from '@keyturn/auth-server/admin-answers';
import type { VNode } from 'preact';
import { Action } from '../../dialogs/action.js';
import type { Outcome } from '../../dialogs/task.js';
import { Checkbox } from '../../forms/controls.js';
import type { UserProps } from './shared.js';

const LINKS = {
  invitation: { label: 'Invite again', noun: 'invitation', use: 'chooses a password' },
  'password-reset': {
    label: 'Reset link',
    noun: 'reset link',
    use: 'chooses a new password. The old one works until then',
  },
  'email-verification': { label: 'Verification link', noun: 'verification link', use: 'verifies their address' },
};
type Purpose = keyof typeof LINKS;

export function linkOutcome(purpose: Purpose, username: string, { mailedTo, link }: Partial<SentLink>): Outcome {
  const { noun } = LINKS[purpose];
  if (!link) return { notice: `The ${noun} is being mailed to ${mailedTo}.` };
  const advice = `Nothing was mailed. Whoever has this link can use it, so give it to ${username} alone.`;
  return {
    notice: `Made the ${noun} for ${username}.`,
    reveal: { title: `The ${noun} for ${username}`, label: 'Link', value: link, advice },
  };
}

export function DeliveryControl({ canMail }: { canMail: boolean }): VNode {
  return canMail ? (
    <Checkbox
      label="Show me the link instead of mailing it"
      name="handOver"
      hint="It is also shown if the user has no address to which it may be mailed."
    />
  ) : (
    <p>This server sends no mail, so you get the link to hand over.</p>
  );
}

export function SendLink({ purpose, user, send, capabilities }: UserProps & { purpose: Purpose }): VNode {
  const { label, use } = LINKS[purpose];
  const run = async (form: FormData): Promise<Outcome> => {
    const sent = await send<SentLink>('POST', `/${purpose}`, { body: { handOver: form.has('handOver') } });
    return linkOutcome(purpose, user.username, sent);
  };
  return (
    <Action label={label} confirm="Make the link" run={run}>
      <p>
        With it, {user.username} {use}. Earlier links of this kind stop working.
      </p>
      <DeliveryControl canMail={capabilities.mail} />
    </Action>
  );
}
