import { print } from '@keyturn/service/cli/output';
import { type Command, Option } from 'commander';
import { lifetimeOf } from '../account/links.js';
import { issueLink, type OperatorPurpose, type SentLink } from '../account/operator-links.js';
import { spanInWords } from '../account/wording.js';
import type { Settings } from '../settings.js';
import { requireUser } from '../users/queries.js';
import type { User } from '../users/user.js';
import { userView } from '../users/view.js';
import { type JsonOption, withServices } from './command.js';

export interface LinkCommandOptions extends JsonOption {
  printLink?: boolean;
}

export const printLinkOption = (): Option => new Option('--print-link', 'print the link instead of mailing it');

export function printSentLink(
  options: LinkCommandOptions,
  settings: Settings,
  { user, sent }: { user: User; sent: SentLink },
  purpose: OperatorPurpose,
): void {
  const terms = `It works once, for ${spanInWords(lifetimeOf(settings, purpose))}`;
  const lacking = purpose === 'reset' ? 'verified address' : 'address that mail can be sent to';
  const cause = settings.mailUrl ? `${user.username} has no ${lacking}. ` : 'No mail is set up. ';
  const text = sent.link
    ? `${options.printLink ? '' : cause}Give this link to ${user.username} alone. ${terms}:\n${sent.link}`
    : `A running server will mail ${user.username} a link at ${sent.mailedTo}. ${terms}.`;
  print(options, { ...userView(user), ...sent }, text);
}

const COMMANDS: Record<OperatorPurpose, [name: string, description: string]> = {
  invitation: ['invite', 'send a new invitation to a user who has no password yet'],
  reset: ['reset-password', 'send a link with which the user chooses a new password; the old one works until then'],
  verification: ['verify-email', 'send a link with which the user verifies their address'],
};

export function addLinkCommands(group: Command): void {
  for (const purpose of Object.keys(COMMANDS) as OperatorPurpose[]) {
    const [name, description] = COMMANDS[purpose];
    group
      .command(`${name} <name>`)
      .description(description)
      .addOption(printLinkOption())
      .action((username: string, options: LinkCommandOptions) =>
        withServices(async (services, audited) => {
          const user = await requireUser(services.store.db, username);
          const sent = await issueLink(services, audited, user, purpose, { handOver: options.printLink });
          printSentLink(options, services.settings, { user, sent }, purpose);
        }),
      );
  }
}
