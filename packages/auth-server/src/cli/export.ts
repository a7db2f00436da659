import { pipeline } from 'node:stream/promises';
import { warn } from '@keyturn/service/cli/output';
import { printable } from '@keyturn/service/text';
import type { Command } from 'commander';
import { exportedSections, type Section } from '../declared/export.js';
import { inSnapshot } from '../storage/sql.js';
import type { JsonOption } from './command.js';
import { reading } from './reading.js';

/** Every text is quoted as in JSON, where the escapes of `printable` mean the character that they stand for. */
const QUOTED = {
  defaultStringType: 'QUOTE_DOUBLE',
  defaultKeyType: 'PLAIN',
  doubleQuotedAsJSON: true,
  lineWidth: 0,
  aliasDuplicateObjects: false,
} as const;

// Both are written an entry at a time, since there may be a million users.

async function* asYaml(sections: Section[]): AsyncGenerator<string> {
  const { stringify } = await import('yaml');
  for (const [name, entries] of sections) {
    let isEmpty = true;
    for await (const entry of entries) {
      const lines = stringify([entry], QUOTED).trimEnd().split('\n');
      yield `${isEmpty ? `${name}:\n` : ''}${lines.map((line) => `  ${printable(line)}\n`).join('')}`;
      isEmpty = false;
    }
    if (isEmpty) yield `${name}: []\n`;
  }
}

async function* asJson(sections: Section[]): AsyncGenerator<string> {
  for (const [index, [name, entries]] of sections.entries()) {
    yield `${index === 0 ? '{' : ','}\n  "${name}": [`;
    let separator = '';
    for await (const entry of entries) {
      yield `${separator}\n    ${printable(JSON.stringify(entry))}`;
      separator = ',';
    }
    yield '\n  ]';
  }
  yield '\n}\n';
}

export function addExportCommand(program: Command): void {
  program
    .command('export')
    .description('print the clients and roles as a file for apply')
    .option('--users', 'also the users, with every password hash, secret hash and second factor')
    .action((options: JsonOption & { users?: boolean }) =>
      reading(async ({ store, vault, settings: { issuer } }) => {
        if (options.users)
          warn('Warning: this has password hashes and second-factor secrets. Keep it out of git and of logs.');
        await inSnapshot(store.db, async (db) => {
          const sections = await exportedSections(db, { vault, issuer }, options.users === true);
          await pipeline((options.json ? asJson : asYaml)(sections), process.stdout, { end: false });
        });
      }),
    );
}
