import { details, print, table, warn } from '@keyturn/service/cli/output';
import { duration } from '@keyturn/service/duration';
import type { Command } from 'commander';
import { decodeJwt, decodeProtectedHeader } from 'jose';
import { endClientSessions, requireClient } from '../clients/clients.js';
import { revokeSession } from '../sessions/ending.js';
import { listSessions } from '../sessions/list.js';
import { listAudit } from '../storage/audit.js';
import type { VerifiedToken } from '../tokens/reader.js';
import { requireUser } from '../users/queries.js';
import { allPages, count, durationText, type JsonOption, stdinText, withServices } from './command.js';

interface SessionOptions extends JsonOption {
  user?: string;
  client?: string;
}

function addSessionCommands(program: Command): void {
  const group = program.command('sessions').description('who is signed in');
  const selecting = (usage: string, description: string): Command =>
    group.command(usage).description(description).option('--user <name>').option('--client <id>');
  selecting('list [sid]', 'list live sessions').action((id: string | undefined, options: SessionOptions) =>
    withServices(async ({ store }) => {
      const userId = options.user && (await requireUser(store.db, options.user)).id;
      const clientId = options.client && (await requireClient(store.db, options.client)).id;
      const sessions = await allPages((page) => listSessions(store, { ...page, id, userId, clientId }));
      print(
        options,
        sessions,
        table(sessions, ['id', 'username', 'clientId', 'browser', 'createdAt', 'refreshedAt', 'expiresAt']),
      );
    }),
  );
  selecting('revoke [sid]', 'end one session, or all of a user’s or a client’s').action(
    async (id: string | undefined, options: SessionOptions, command: Command) => {
      const { user, client } = options;
      if ([id, user, client].filter((given) => given !== undefined).length !== 1)
        command.error('error: give exactly one of --user, --client and a session id');
      await withServices(async ({ users }, audited) => {
        if (user !== undefined) await users.endSessions(audited, user);
        else if (client !== undefined) await endClientSessions(audited, client);
        else if (!(await revokeSession(audited, { id: id ?? '' })))
          warn('No open session has this id. It is revoked all the same, in case a restore has lost it.');
        print(
          options,
          { revoked: { id, user, client } },
          id ? `Revoked the session ${id}.` : `Revoked every session and token of ${user ?? client}.`,
        );
      });
    },
  );
}

function decoded(token: string): { header?: object; claims?: object } {
  try {
    return { header: decodeProtectedHeader(token), claims: decodeJwt(token) };
  } catch {
    return {};
  }
}

const originOf = ({ isFromOldStore, byLegacyKey }: VerifiedToken): string =>
  isFromOldStore ? 'from the old server’s store' : `signed by ${byLegacyKey ? 'the legacy key' : 'this server'}`;

function addTokenCommand(program: Command): void {
  program
    .command('token')
    .description('tokens')
    .command('inspect <token>')
    .description('decode a token and say why it is or is not valid. With -, it is read from standard input')
    .action(async (argument: string, options: JsonOption) => {
      const token = (argument === '-' ? await stdinText() : argument).trim().replace(/^bearer +/i, '');
      await withServices(async ({ store, rotator, watcher, reader }) => {
        await rotator.advance({ ...store, actor: 'schedule' });
        await watcher.sync();
        const checked = await reader.active(token);
        const { header, claims = checked.valid ? checked.claims : undefined } = decoded(token);
        const reason = checked.valid
          ? `The ${checked.kind} token is ${originOf(checked)}, and has neither expired nor been revoked`
          : checked.reason;
        const text = [
          `${checked.valid ? 'Valid' : 'Not valid'}. ${reason}.`,
          header && details(header),
          claims && details(claims),
        ];
        print(options, { valid: checked.valid, reason, header, claims }, text.filter(Boolean).join('\n\n'));
        if (!checked.valid) process.exitCode = 1;
      });
    });
}

export function addRecordCommands(program: Command): void {
  addSessionCommands(program);
  addTokenCommand(program);
  program
    .command('audit')
    .description('show the audit log, newest first')
    .option('--event <prefix>', 'such as sign-in, or user.disabled')
    .option('--search <text>', 'in the event, the actor or the subject')
    .option('--since <duration>', 'such as 24h', durationText)
    .option('--limit <n>', 'at most this many', count, 100)
    .action((options: JsonOption & { event?: string; search?: string; since?: string; limit: number }) =>
      withServices(async ({ store }) => {
        const { items } = await listAudit(store, {
          ...options,
          sinceMs: options.since ? store.now() - duration.parse(options.since) : undefined,
        });
        print(options, items, table(items, ['at', 'event', 'actor', 'subject', 'address', 'detail']));
      }),
    );
}
