import { details, print, table } from '@keyturn/service/cli/output';
import { parsed } from '@keyturn/service/validate';
import { type Command, Option } from 'commander';
import { clientFields, clientView, configFrom, hasKeys } from '../clients/client.js';
import { readClients, removeClient, requireClient, updateClient } from '../clients/clients.js';
import { addClient, type ClientWithSecret, clientInput, editClient, rotateSecret } from '../clients/credentials.js';
import { checkGrants, fieldsIn, type Options, warnOfIdleExchange, withFields } from './client-options.js';
import { type JsonOption, stdinText, withServices } from './command.js';

function printWithSecret(options: JsonOption, client: ClientWithSecret, done: string): void {
  print(options, client, client.secret ? `${done} Its secret is shown this once:\n${client.secret}` : done);
}

const secretOption = (): Option =>
  new Option('--secret-stdin', 'read the secret from standard input, instead of making one');

export function addClientCommands(program: Command): void {
  const group = program.command('clients').description('the apps and services that get tokens');
  withFields(
    group
      .command('add <id>')
      .description('add a client')
      .addOption(secretOption().conflicts('public'))
      .option('--public', 'it cannot keep a secret'),
  ).action(async (id: string, options: Options, command: Command) => {
    if (!options.introspect && !(options.grant && options.audience))
      command.error('error: give --grant and --audience, or --introspect');
    const input = parsed(clientInput, {
      id,
      secret: options.secretStdin ? await stdinText() : undefined,
      public: options.public,
      ...(await fieldsIn(options)),
    });
    await withServices(async ({ passwords, settings }, audited) => {
      checkGrants(command, settings, input.grants);
      warnOfIdleExchange(input);
      printWithSecret(options, await addClient(audited, passwords, input), `Added ${id}.`);
    });
  });
  group
    .command('list')
    .description('list clients')
    .action((options: JsonOption) =>
      withServices(async ({ store }) => {
        const clients = (await readClients(store.db)).map(clientView);
        print(
          options,
          clients,
          table(clients, ['id', 'enabled', 'public', 'grants', 'scopes', 'audiences', 'tokenProfile']),
        );
      }),
    );
  group
    .command('show <id>')
    .description('show a client')
    .action((id: string, options: JsonOption) =>
      withServices(async ({ store }) => {
        const view = clientView(await requireClient(store.db, id));
        print(options, view, details(view));
      }),
    );
  withFields(
    group
      .command('update <id>')
      .description('change a client. A list that is given replaces the old one, and "" empties it'),
  ).action(async (id: string, options: Options, command: Command) => {
    const patch = configFrom(parsed(clientFields, await fieldsIn(options)));
    if (Object.keys(patch).length === 0) command.error('error: give at least one option to change');
    await withServices(async ({ passwords, settings }, audited) => {
      const before = await requireClient(audited.db, id);
      checkGrants(command, settings, patch.grants, before.grants);
      const note = hasKeys(patch) && !hasKeys(before) ? ' From now on it must authenticate with its keys.' : '';
      if (patch.exchangeFrom) warnOfIdleExchange({ ...before, ...patch });
      printWithSecret(options, await editClient(audited, passwords, id, patch), `Updated ${id}.${note}`);
    });
  });
  for (const [name, description, done] of [
    ['disable', 'refuse the client, and revoke its sessions and tokens', 'Disabled'],
    ['enable', 'accept the client again', 'Enabled'],
  ] as const) {
    group
      .command(`${name} <id>`)
      .description(description)
      .action((id: string, options: JsonOption) =>
        withServices(async (_services, audited) =>
          print(options, await updateClient(audited, id, { enabled: name === 'enable' }), `${done} ${id}.`),
        ),
      );
  }
  group
    .command('rotate-secret <id>')
    .description('replace the secret at once; sessions go on')
    .addOption(secretOption())
    .action(async (id: string, options: Options) => {
      const secret = options.secretStdin ? await stdinText() : undefined;
      await withServices(async ({ passwords }, audited) =>
        printWithSecret(options, await rotateSecret(audited, passwords, id, secret), `Replaced the secret of ${id}.`),
      );
    });
  group
    .command('remove <id>')
    .description('remove a client, and revoke its sessions and tokens')
    .action((id: string, options: JsonOption) =>
      withServices((_services, audited) =>
        removeClient(audited, id).then(() => print(options, { removed: id }, `Removed ${id}.`)),
      ),
    );
}
