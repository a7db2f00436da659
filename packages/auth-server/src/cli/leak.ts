import { randomBytes } from 'node:crypto';
import { print } from '@keyturn/service/cli/output';
import { invalid } from '@keyturn/service/problem';
import type { Command } from 'commander';
import { decodeMasterKey } from '../keys/master-key.js';
import { recoverFromLeak } from '../leak.js';
import type { JsonOption } from './command.js';
import { stdinText, withServices } from './command.js';

export function addLeakCommand(program: Command): void {
  program
    .command('after-leak')
    .description('when the database and the master key have leaked: replace every key, and sign everyone out')
    .requiredOption('--yes', 'go ahead; it cannot be undone')
    .option('--key-stdin', 'read the new master key from standard input; needed when it comes from the settings')
    .action(async (options: JsonOption & { keyStdin?: boolean }) => {
      const given = options.keyStdin ? decodeMasterKey(await stdinText(), 'The new key') : undefined;
      await withServices(async (services, audited) => {
        const file = services.vault.source.ownFile;
        if (!file && !given)
          throw invalid(
            'The master key comes from the settings, so give a new one with --key-stdin. Make it with: openssl rand -base64 32',
          );
        const recovery = await recoverFromLeak(services, audited, given ?? randomBytes(32));
        const lines = [
          'Every key is new, and every token, session and browser sign-in has ended.',
          file
            ? `The new master key is in ${file}; back it up.`
            : 'Give every server the new master key now. Until then it publishes keys and revocations, and issues nothing.',
          recovery.legacyKeyRemoved && 'The legacy key is removed. APIs that have it must stop trusting it.',
          recovery.authenticatorsVoided > 0 &&
            `Users with a second factor (${recovery.authenticatorsVoided}) need a recovery code to set it up again at /account.`,
          'Restart verifiers other than the guard, or clear their JWKS caches.',
          'Passwords and client secrets still work. Their hashes leaked, so have weak ones changed.',
        ];
        print(options, recovery, lines.filter(Boolean).join('\n'));
      });
    });
}
