import { details, print, table, warn } from '@keyturn/service/cli/output';
import { parsed } from '@keyturn/service/validate';
import { type Command, InvalidArgumentError, Option } from 'commander';
import {
  clientFields,
  clientView,
  configFrom,
  GRANT_TYPES,
  isBuiltInGrant,
  isCustomGrantName,
  PKCE_POLICIES,
  REFRESH_POLICIES,
  TOKEN_PROFILES,
} from '../clients/client.js';
import {
  addClient,
  type ClientWithSecret,
  clientInput,
  readClients,
  removeClient,
  requireClient,
  rotateSecret,
  updateClient,
} from '../clients/clients.js';
import { intendedGrant, unknownGrants } from '../clients/grant-names.js';
import { USER_SOURCES } from '../clients/mappings.js';
import type { Settings } from '../settings.js';
import { durationText, type JsonOption, repeated, stdinText, withServices } from './command.js';
import { type Pairs, pair } from './pairs.js';

type Options = JsonOption & Record<string, unknown>;

const LISTS = {
  grant: 'grants',
  scope: 'scopes',
  audience: 'audiences',
  authority: 'authorities',
  redirectUri: 'redirectUris',
  postLogoutUri: 'postLogoutUris',
  origin: 'origins',
  introspect: 'introspects',
};
const MAPPINGS = { claim: 'claims', idClaim: 'idClaims', responseField: 'responseFields' };
const SINGLES = [
  'pkce',
  'accessTtl',
  'refreshTtl',
  'sessionTtl',
  'tokenProfile',
  'refresh',
  'keepLegacyRefresh',
  'anyScope',
  'allowQuery',
  'firstParty',
];

const GRANT_CHOICES = `Allowed choices are ${GRANT_TYPES.join(', ')}, or a custom grant.`;

function grant(value: string, earlier: string[] | undefined): string[] {
  if (value !== '' && !isBuiltInGrant(value) && !isCustomGrantName(value))
    throw new InvalidArgumentError(GRANT_CHOICES);
  return repeated(value, earlier);
}

/** A command cannot see an embedding program's hooks, so it refuses only what looks like a slip, and warns of the rest. */
function checkGrants(
  command: Command,
  { customGrants }: Settings,
  grants: string[] | undefined,
  had: string[] = [],
): void {
  for (const name of unknownGrants(grants, [...Object.keys(customGrants), ...had])) {
    const intended = intendedGrant(name);
    if (intended)
      command.error(`error: the grant ${name} is not in customGrants, and looks like ${intended}. ${GRANT_CHOICES}`);
    warn(
      `The grant ${name} is not built in, and not in customGrants. It works only where a program passes its hook to startServer.`,
    );
  }
}

const mapping = (text: string, earlier: Pairs = {}): Pairs => (text === '' ? earlier : pair(text, earlier));

function withFields(command: Command): Command {
  return command
    .option('--name <text>', 'what users see on the sign-in and consent pages; "" shows the id again')
    .option('--grant <grant>', `${GRANT_TYPES.join(', ')}, or a custom grant (repeatable)`, grant)
    .option('--scope <scope>', '(repeatable)', repeated)
    .option('--any-scope', 'it may also ask for any other scope, except the keyturn: ones')
    .option('--no-any-scope')
    .option('--audience <api>', 'the APIs that its tokens are for (repeatable)', repeated)
    .option('--authority <name>', 'for the client’s own tokens (repeatable)', repeated)
    .option('--redirect-uri <uri>', '(repeatable)', repeated)
    .option('--post-logout-uri <uri>', 'where a logout may lead, beside the redirect URIs (repeatable)', repeated)
    .option('--origin <origin>', 'a page that may call the OAuth endpoints from a browser (repeatable)', repeated)
    .addOption(
      new Option('--pkce <policy>', 'optional at first; a public client always needs it').choices(PKCE_POLICIES),
    )
    .option('--introspect <api>', 'may check other clients’ tokens for this audience, or * (repeatable)', repeated)
    .option('--access-ttl <duration>', 'an access token’s lifetime; 15m at first', durationText)
    .option('--refresh-ttl <duration>', 'a session’s idle lifetime; 30d at first', durationText)
    .option('--session-ttl <duration>', 'a session’s absolute lifetime; 365d at first', durationText)
    .addOption(new Option('--token-profile <profile>', 'spring at first').choices(TOKEN_PROFILES))
    .option(
      '--claim <name=source>',
      `add to access tokens, from ${USER_SOURCES.join(', ')}, authorities, attributes.KEY, attributes.KEY:json or text:VALUE (repeatable)`,
      mapping,
    )
    .option('--id-claim <name=source>', 'add to ID tokens and userinfo (repeatable)', mapping)
    .option('--response-field <name=source>', 'add to the token endpoint’s answer (repeatable)', mapping)
    .addOption(new Option('--refresh <policy>', 'rotate at first').choices(REFRESH_POLICIES))
    .option('--keep-legacy-refresh', 'give the old server’s refresh tokens back unchanged; needs --refresh reuse')
    .option('--no-keep-legacy-refresh')
    .option('--allow-query', 'take token parameters from the query string, as Spring does')
    .option('--no-allow-query')
    .option('--first-party', 'skip the consent page')
    .option('--no-first-party');
}

function fieldsIn(options: Options): object {
  const lists = Object.entries(LISTS).map(([option, field]) => [
    field,
    (options[option] as string[] | undefined)?.filter(Boolean),
  ]);
  return Object.fromEntries(
    [
      ['name', options.name === '' ? null : options.name],
      ...lists,
      ...Object.entries(MAPPINGS).map(([option, field]) => [field, options[option]]),
      ...SINGLES.map((name) => [name, options[name]]),
    ].filter(([, value]) => value !== undefined),
  );
}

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
      ...fieldsIn(options),
    });
    await withServices(async ({ passwords, settings }, audited) => {
      checkGrants(command, settings, input.grants);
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
    const patch = configFrom(parsed(clientFields, fieldsIn(options)));
    if (Object.keys(patch).length === 0) command.error('error: give at least one option to change');
    await withServices(async ({ settings }, audited) => {
      checkGrants(command, settings, patch.grants, (await requireClient(audited.db, id)).grants);
      print(options, await updateClient(audited, id, patch), `Updated ${id}.`);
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
