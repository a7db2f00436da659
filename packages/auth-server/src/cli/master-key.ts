import { randomBytes } from 'node:crypto';
import { print } from '@keyturn/service/cli/output';
import { conflict } from '@keyturn/service/problem';
import type { Command } from 'commander';
import { decodeMasterKey } from '../keys/master-key.js';
import { type JsonOption, stdinText, withServices } from './command.js';

export function addMasterKeyCommands(program: Command): void {
  const master = program.command('master-key').description('change the key that encrypts the stored keys');
  master
    .command('change')
    .description('replace the master key in the data directory; running servers follow')
    .action((options: JsonOption) =>
      withServices(async ({ vault }, audited) => {
        const file = vault.source.ownFile;
        if (!file)
          throw conflict(
            'The master key comes from the settings, so change it with "master-key add" and "master-key finish"',
          );
        await vault.changeMasterKey(audited, randomBytes(32));
        print(options, { file }, `Changed the master key in ${file}. Earlier backups still need the old one.`);
      }),
    );
  master
    .command('add')
    .description('step 1: let a new master key open the database too')
    .requiredOption('--key-stdin', 'read the new key from standard input')
    .action(async (options: JsonOption) => {
      const key = decodeMasterKey(await stdinText(), 'The new key');
      await withServices(async ({ vault }, audited) => {
        await vault.addMasterKey(audited, key);
        print(
          options,
          { added: true },
          'Both keys work now. Restart each server with the new one, then run "keyturn master-key finish" with it.',
        );
      });
    });
  master
    .command('finish')
    .description('step 2, once every server has the new key: encrypt everything anew under it alone')
    .action((options: JsonOption) =>
      withServices(async ({ vault }, audited) => {
        await vault.finishMasterKeyChange(audited);
        print(
          options,
          { finished: true },
          'Only this master key opens the database now. Earlier backups still need the old one.',
        );
      }),
    );
}
