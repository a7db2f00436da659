import { details, print, table } from '@keyturn/service/cli/output';
import { type Command, Option } from 'commander';
import { ADMIN_CLIENT, ensureAdminClients } from '../clients/built-in.js';
import type { Parts } from '../parts.js';
import { type Acting, change } from '../storage/change.js';
import { listUsers, requireUser } from '../users/queries.js';
import { resetSecondFactor } from '../users/second-factor.js';
import { DATABASE_SOURCE, type User, userView } from '../users/user.js';
import { allPages, type JsonOption, repeated, stdinText, withParts } from './command.js';

interface AddOptions extends JsonOption {
  passwordStdin?: boolean;
  email?: string;
  firstName?: string;
  lastName?: string;
  authority?: string[];
  source?: string;
}

const passwordOption = (): Option => new Option('--password-stdin', 'read the password from standard input');

/** A command on one user, which prints them for scripts and a sentence for people. */
function onUser(
  parent: Command,
  usage: string,
  description: string,
  done: string,
  act: (parts: Parts, acting: Acting, user: User, argument: string) => Promise<unknown>,
): Command {
  const command = parent.command(usage).description(description);
  return command.action(() =>
    withParts(async (parts, acting) => {
      const [name = '', argument = ''] = command.args;
      const before = await requireUser(parts.store.db, name);
      const user = ((await act(parts, acting, before, argument)) ?? before) as User;
      print(command.opts(), userView(user), `${done.replace('%', () => argument)} ${user.username}.`);
    }),
  );
}

function addAdminCommands(program: Command): void {
  const admin = program.command('admin').description('administrators, who can use the console and the admin API');
  admin
    .command('add <name>')
    .description('make a user an administrator; with --password-stdin, add the user too')
    .addOption(passwordOption())
    .action(async (username: string, options: AddOptions) => {
      const password = options.passwordStdin ? await stdinText() : undefined;
      await withParts(async ({ users, settings }, acting) => {
        const user = await (password === undefined
          ? users.update(acting, username, { admin: true })
          : users.add(acting, { username, password, admin: true }));
        await change(acting, (work) => ensureAdminClients(work, settings.issuer));
        const where = settings.console ? `at ${settings.issuer.replace(/\/$/, '')}/console/, or ` : '';
        print(
          options,
          userView(user),
          `${user.username} is an administrator. Sign in ${where}by the password grant with client_id=${ADMIN_CLIENT}.`,
        );
      });
    });
  onUser(
    admin,
    'remove <name>',
    'make an administrator an ordinary user',
    'No longer an administrator:',
    ({ users }, acting, { username }) => users.update(acting, username, { admin: false }),
  );
}

export function addUserCommands(program: Command): void {
  const group = program.command('users').description('users and their authorities');
  group
    .command('add <name>')
    .description('add a user')
    .addOption(passwordOption())
    .option('--source <name>', 'the sign-in source that has the password, such as ldap')
    .option('--email <address>')
    .option('--first-name <name>')
    .option('--last-name <name>')
    .option('--authority <name>', 'grant this (repeatable)', repeated)
    .action(async (username: string, options: AddOptions, command: Command) => {
      const { passwordStdin, source = DATABASE_SOURCE, email, firstName, lastName, authority: authorities } = options;
      if (!passwordStdin && source === DATABASE_SOURCE)
        command.error('error: give --password-stdin, or --source for a directory user');
      const password = passwordStdin ? await stdinText() : undefined;
      await withParts(async ({ users }, acting) => {
        const user = await users.add(acting, { username, password, source, email, firstName, lastName, authorities });
        print(options, userView(user), `Added ${user.username}.`);
      });
    });
  group
    .command('list')
    .description('list users')
    .option('--search <text>', 'only those with this in their name or e-mail address')
    .action((options: JsonOption & { search?: string }) =>
      withParts(async ({ store }) => {
        const users = await allPages((page) => listUsers(store.db, { ...page, search: options.search }));
        print(options, users, table(users, ['username', 'source', 'enabled', 'email', 'authorities']));
      }),
    );
  group
    .command('show <name>')
    .description('show a user')
    .action((name: string, options: JsonOption) =>
      withParts(async ({ store }) => {
        const view = userView(await requireUser(store.db, name));
        print(options, view, details(view));
      }),
    );
  onUser(
    group,
    'disable <name>',
    'refuse sign-ins, and revoke every session and token',
    'Disabled',
    ({ users }, acting, { username }) => users.update(acting, username, { enabled: false }),
  );
  onUser(group, 'enable <name>', 'allow sign-ins again', 'Enabled', ({ users }, acting, { username }) =>
    users.update(acting, username, { enabled: true }),
  );
  onUser(group, 'unlock <name>', 'clear failed attempts', 'Unlocked', ({ limits }, acting, { username }) =>
    limits.unlock(acting, username),
  );
  onUser(group, 'remove <name>', 'remove a user', 'Removed', ({ users }, acting, { username }) =>
    users.remove(acting, username),
  );
  onUser(
    group,
    'set-password <name>',
    'set the password from standard input; the user’s sessions end',
    'Changed the password of',
    async ({ users }, acting, user) => users.setPassword(acting, user, await stdinText()),
  ).addOption(passwordOption());
  onUser(
    group,
    'grant <name> <authority>',
    'grant an authority, from the next refresh on',
    'Granted % to',
    ({ users }, acting, { username }, authority) => users.grant(acting, username, authority),
  );
  onUser(
    group,
    'ungrant <name> <authority>',
    'take an authority away at once; sessions go on',
    'Took % from',
    ({ users }, acting, { username }, authority) => users.ungrant(acting, username, authority),
  );
  onUser(
    group,
    'reset-second-factor <name>',
    'turn off a user’s second factor',
    'Reset the second factor of',
    (_parts, acting, user) => resetSecondFactor(acting, user),
  );
  addAdminCommands(program);
}
