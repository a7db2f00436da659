import { details, print, warn } from '@keyturn/service/cli/output';
import { conflict } from '@keyturn/service/problem';
import type { Command } from 'commander';
import { decodeJwt, decodeProtectedHeader } from 'jose';
import { endClientSessions, requireClient } from '../clients/clients.js';
import { NO_KEYS, readKeys } from '../keys/rotation.js';
import { revokeSession } from '../sessions/ending.js';
import { listSessions } from '../sessions/list.js';
import { isRestoreUnnoticed, UNNOTICED_RESTORE } from '../storage/restores.js';
import type { VerifiedToken } from '../tokens/reader.js';
import { requireUser } from '../users/queries.js';
import { allPages, type JsonOption, stdinText, withServices } from './command.js';
import { listing, reading } from './reading.js';

interface SessionOptions extends JsonOption {
  user?: string;
  client?: string;
}

function addSessionCommands(program: Command): void {
  const group = program.command('sessions').description('who is signed in');
  const selecting = (usage: string, description: string): Command =>
    group.command(usage).description(description).option('--user <name>').option('--client <id>');
  selecting('list [sid]', 'list live sessions').action((id: string | undefined, options: SessionOptions) =>
    listing(
      options,
      ['id', 'username', 'clientId', 'browser', 'address', 'createdAt', 'refreshedAt', 'expiresAt'],
      async ({ store }) => {
        const userId = options.user && (await requireUser(store.db, options.user)).id;
        const clientId = options.client && (await requireClient(store.db, options.client)).id;
        return allPages((page) => listSessions(store, { ...page, id, userId, clientId }));
      },
    ),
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
      await reading(async ({ store, watcher, reader }) => {
        if ((await readKeys(store.db)).length === 0) throw conflict(`${NO_KEYS}, so it has issued no token`);
        if (await isRestoreUnnoticed(store))
          warn(
            `Warning: ${UNNOTICED_RESTORE}. Until one has, or keyturn migrate, a session that it lacks counts as ended.`,
          );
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
}
