import { InvalidArgumentError } from 'commander';

export type Pairs = Record<string, string>;

/** For a repeatable option that takes `NAME=VALUE`. */
export function pair(text: string, earlier: Pairs = {}): Pairs {
  const at = text.indexOf('=');
  if (at < 1) throw new InvalidArgumentError('It must be a name, an equals sign and a value.');
  const name = text.slice(0, at);
  if (Object.hasOwn(earlier, name)) throw new InvalidArgumentError(`${name} is given twice.`);
  return { ...earlier, [name]: text.slice(at + 1) };
}
