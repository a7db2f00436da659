import { print, warn } from '@keyturn/service/cli/output';
import { notFound } from '@keyturn/service/problem';
import type { Command } from 'commander';
import { listKeys } from '../keys/rotation.js';
import {
  calledAt,
  callerName,
  describeKeyCallers,
  forgetKeyCallers,
  holdsLegacyKey,
  type KeyCaller,
  readKeyCallers,
} from '../keys/token-key-callers.js';
import type { Store } from '../storage/store.js';
import { type JsonOption, withServices } from './command.js';
import { type Finding, finding } from './finding.js';
import { listing } from './reading.js';

const FIX = 'Point them at the JWKS or at /oauth/check_token, then run: keyturn keys forget-callers';

/** Those who hold the legacy key, or a rotating one. */
export async function callersOf({ db }: Store, key: 'legacy' | 'rotating'): Promise<KeyCaller[]> {
  return (await readKeyCallers(db)).filter((caller) => holdsLegacyKey(caller) === (key === 'legacy'));
}

/** On standard error, so that the output for scripts stays as it is. */
export function warnOfCallers(callers: readonly KeyCaller[], effect: string): void {
  if (callers.length === 0) return;
  warn(
    `Warning: an API reads /oauth/token_key only at its start, so these ${effect}: ${describeKeyCallers(callers)}.\n${FIX}`,
  );
}

export async function keyCallersFinding(store: Store): Promise<Finding> {
  const [legacy, rotating] = [await callersOf(store, 'legacy'), await callersOf(store, 'rotating')];
  const active = (await listKeys(store)).find(({ use, state }) => use === 'access' && state === 'active');
  const details = [
    legacy.length > 0 && `These have the old key, and take only pinned clients’ tokens: ${describeKeyCallers(legacy)}`,
    rotating.length > 0 && `These cannot follow a rotation: ${describeKeyCallers(rotating)}`,
    `The key ${active?.kid} signs until the next rotation, at ${active?.signsUntil}`,
  ];
  const detail = `An API reads /oauth/token_key only at its start. ${details.filter(Boolean).join('. ')}`;
  return finding('token_key', 'No caller is known', legacy.length + rotating.length > 0 && ['warn', detail, FIX]);
}

export function addKeyCallerCommands(keys: Command): void {
  keys
    .command('callers')
    .description('show who has read /oauth/token_key, and so cannot follow a change of key')
    .action((options: JsonOption) =>
      listing(options, ['caller', 'kid', 'readAt'], async ({ store }) =>
        (await readKeyCallers(store.db)).map((caller) => {
          const { clientId, address, kid } = caller;
          return { caller: callerName(caller), clientId, address, kid, readAt: calledAt(caller) };
        }),
      ),
    );
  keys
    .command('forget-callers [address]')
    .description('stop warning of the callers of /oauth/token_key: those at one address, or all')
    .action((address: string | undefined, options: JsonOption) =>
      withServices(async (_services, audited) => {
        const forgotten = await forgetKeyCallers(audited, address);
        if (forgotten === 0 && address !== undefined) throw notFound(`No caller has the address ${address}`);
        print(options, { forgotten }, `Callers forgotten: ${forgotten}. One that calls again is listed again.`);
      }),
    );
}
