import { print, warn } from '@keyturn/service/cli/output';
import { duration } from '@keyturn/service/duration';
import { readNamedFile } from '@keyturn/service/settings/load';
import { decodeFile } from '@keyturn/service/text';
import { type Command, Option } from 'commander';
import { importLegacyKey, legacyPem, legacySecret, removeLegacyKey, unpinClient } from '../keys/legacy.js';
import { listKeys } from '../keys/rotation.js';
import { ACCESS_ALGORITHMS } from '../keys/schedule.js';
import { forgetStoredTokens } from '../spring/stored-tokens.js';
import { readMoveMarks } from '../storage/move-marks.js';
import { isoTime } from '../storage/time.js';
import { durationText, type JsonOption, repeated, stdinBytes, withServices } from './command.js';
import { addKeyCallerCommands, callersOf, warnOfCallers } from './key-callers.js';
import { listing } from './reading.js';

interface LegacyOptions extends JsonOption {
  secretStdin?: boolean;
  pem?: string;
  pinClient?: string[];
  acceptFor: string;
}

function addLegacyCommands(keys: Command): void {
  keys
    .command('import-legacy')
    .description('take over the key of a Spring server, so that its tokens go on working')
    .addOption(new Option('--secret-stdin', 'read its HMAC secret from standard input').conflicts('pem'))
    .option('--pem <file>', 'its RSA key')
    .option('--pin-client <id>', 'sign this client’s access tokens with the old key (repeatable)', repeated)
    .option('--accept-for <duration>', 'how long its refresh tokens are exchanged', durationText, '30d')
    .action(async (options: LegacyOptions, command: Command) => {
      const { secretStdin, pem, pinClient: pin = [] } = options;
      if (!secretStdin && !pem) command.error('error: give --secret-stdin or --pem');
      const jwk = pem
        ? legacyPem(await decodeFile(readNamedFile(pem, '--pem'), pem), pem)
        : legacySecret(await stdinBytes());
      await withServices(async ({ vault }, audited) => {
        const { kid, alg, acceptUntilMs } = await importLegacyKey(audited, vault, jwk, {
          acceptForMs: duration.parse(options.acceptFor),
          pin,
        });
        const acceptUntil = isoTime(acceptUntilMs);
        const pinned = pin.length > 0 ? ` Pinned: ${pin.join(', ')}.` : '';
        print(
          options,
          { kid, alg, acceptUntil, pinned: pin },
          `Imported the ${alg} key. Its refresh tokens are exchanged until ${acceptUntil}.${pinned}`,
        );
      });
    });
  keys
    .command('unpin <client>')
    .description('sign this client’s tokens with the rotating key again')
    .action((id: string, options: JsonOption) =>
      withServices(async ({ store }, audited) => {
        print(options, await unpinClient(audited, id), `Unpinned ${id}.`);
        warnOfCallers(
          await callersOf(store, 'legacy'),
          `refuse the new tokens of ${id} (keys import-legacy --pin-client pins it again)`,
        );
      }),
    );
  keys
    .command('remove-legacy')
    .description('forget the old server’s key and stored tokens, and unpin every client')
    .action((options: JsonOption) =>
      withServices(async ({ store }, audited) => {
        const callers = await callersOf(store, 'legacy');
        const hadTokens = await forgetStoredTokens(audited);
        const removesKey = !hadTokens || (await store.db('legacyKeys').first('kid')) !== undefined;
        if (removesKey) await removeLegacyKey(audited);
        const removed = [removesKey && 'the legacy key', hadTokens && 'the old server’s stored tokens'];
        print(options, { removed: true }, `Removed ${removed.filter(Boolean).join(' and ')}.`);
        warnOfCallers(callers, 'still trust the old key, and refuse every new token');
        const { unpinnedUntilMs } = await readMoveMarks(store.db);
        if (unpinnedUntilMs > store.now())
          warn(
            `Warning: apps may hold tokens of the old key until ${isoTime(unpinnedUntilMs)}. Those are void now, and the apps must refresh.`,
          );
      }),
    );
}

export function addKeyCommands(program: Command): void {
  const keys = program.command('keys').description('signing keys');
  keys
    .command('list')
    .description('show each key’s state, and what happens to it next')
    .action((options: JsonOption) =>
      listing(options, ['kid', 'use', 'alg', 'state', 'next', 'nextAt'], ({ store }) => listKeys(store)),
    );
  keys
    .command('rotate')
    .description('hand over to the next key, as soon as every verifier can know it')
    .option('--now', 'do not wait for that')
    .addOption(new Option('--alg <alg>', 'move to this algorithm').choices(ACCESS_ALGORITHMS))
    .action((options: JsonOption & { now?: boolean; alg?: string }) =>
      withServices(async ({ rotator, store }, audited) => {
        const rotation = await rotator.rotate(audited, options);
        const { outcome, kid, at } = rotation;
        if (outcome === 'early')
          warn(
            'Warning: the new key has not been published for the propagation time. Verifiers with a cached key set may refuse new tokens until they fetch it again.',
          );
        warnOfCallers(await callersOf(store, 'rotating'), `refuse new tokens from ${at} until they are restarted`);
        const scheduled = `Scheduled: ${kid} signs from ${at}, when it has been published for the propagation time. --now does not wait.`;
        print(
          options,
          rotation,
          outcome === 'scheduled' ? scheduled : `Rotated: ${kid} signs now. Tokens already issued stay valid.`,
        );
      }),
    );
  keys
    .command('revoke <kid>')
    .description('for a leak: void a key and every token that it signed')
    .action((kid: string, options: JsonOption) =>
      withServices(async ({ rotator, store }, audited) => {
        const isRefreshKey = (await listKeys(store)).some((key) => key.kid === kid && key.use === 'refresh');
        await (kid === (await store.db('legacyKeys').first())?.kid
          ? removeLegacyKey(audited)
          : rotator.revoke(audited, kid));
        const effect = isRefreshKey
          ? 'Users whose refresh token it signed must sign in again.'
          : 'Apps recover by refreshing.';
        print(options, { revoked: kid }, `Revoked ${kid}. ${effect}`);
      }),
    );
  addLegacyCommands(keys);
  addKeyCallerCommands(keys);
}
