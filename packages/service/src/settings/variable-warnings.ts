import type { Command } from 'commander';
import { warn } from '../cli/output.js';
import { createLogger } from '../logger.js';
import type { UnknownVariable } from './variables.js';

const describe = ({ variable, nearest }: UnknownVariable): string =>
  `${variable} is not a setting, and is ignored${nearest ? `. Did you mean ${nearest}?` : ''}`;

function print(unknown: readonly UnknownVariable[]): void {
  for (const found of unknown) warn(describe(found));
}

export function logUnknownVariables(server: string, logLevel: string, unknown: readonly UnknownVariable[]): void {
  for (const found of unknown) createLogger(server, logLevel).warn(found, describe(found));
}

/** Every command but `serve` warns on standard error. */
export function warnBeforeCommands(program: Command, unknown: readonly UnknownVariable[]): void {
  program.hook('preAction', (_program, command) => {
    if (command.name() !== 'serve') print(unknown);
  });
}

/** `serve` warns in its log. If the settings are refused there is no log, and the misspelt name may be the cause. */
export async function warnBeforeServing<Settings extends { logLevel: string }>(
  server: string,
  reading: Promise<Settings>,
  unknown: readonly UnknownVariable[],
): Promise<Settings> {
  const settings = await reading.catch((error: unknown) => {
    print(unknown);
    throw error;
  });
  logUnknownVariables(server, settings.logLevel, unknown);
  return settings;
}
