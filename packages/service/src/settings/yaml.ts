import type { z } from 'zod';
import { nearestName } from '../nearest.js';
import { decodeFile, printable } from '../text.js';
import { describeIssue } from '../validate.js';
import { knownKeys } from './known-keys.js';
import { readNamedFile } from './named-file.js';

type Path = readonly PropertyKey[];

export interface YamlFile {
  values: Record<string, unknown>;
  /** `file:line:column` of a value, or of the character at `offset` inside it. Of its parent, if it is missing. */
  locate(path: Path, offset?: number): string;
  /** `file:line:column` of the key that ends the path. */
  locateKey(path: Path): string;
}

/** With `schema`, a stray no-break space is let pass if the schema reads the file the same without it. */
export async function readYaml(file: string, name: string, schema?: z.ZodType): Promise<YamlFile> {
  return yamlIn(readNamedFile(file, name), file, schema);
}

export async function yamlIn(bytes: Buffer, file: string, schema?: z.ZodType): Promise<YamlFile> {
  // A server with no settings file never loads the parser.
  const { parseYaml } = await import('./yaml-syntax.js');
  const text = await decodeFile(bytes, file);
  return parseYaml(text.replace(/\r\n?/g, '\n').replace(/\n---\s*$/, '\n'), file, schema);
}

const isCollection = (value: unknown): value is Record<PropertyKey, unknown> =>
  typeof value === 'object' && value !== null;

const valueAt = ({ values }: YamlFile, path: Path): unknown =>
  path.reduce<unknown>((value, step) => (isCollection(value) ? value[step] : undefined), values);

function describeUnknownKey(yaml: YamlFile, parent: Path, key: string, schema: z.ZodType | undefined): string {
  const path = [...parent, key];
  const others = knownKeys(schema, parent).filter((known) => known !== key);
  const nearest = nearestName(key, others);
  // In { secret:abc } and { secret: a,bc }, YAML takes a piece of the value for a key that has none.
  if (nearest === undefined && valueAt(yaml, path) === null) {
    const advice = 'Put a space after each colon, and a value that has a comma in quotes';
    return `${yaml.locateKey(path)}: ${parent.join('.') || 'the file'} has an unknown key with no value. ${advice}`;
  }
  return `${yaml.locateKey(path)}: ${path.join('.')} is not a known key${nearest ? `. Did you mean ${nearest}?` : ''}`;
}

function whatToWrite(issue: z.core.$ZodIssue): string {
  if (typeof issue.path.at(-1) === 'number') return 'Write an item after the dash, or remove the dash';
  const expected = issue.code === 'invalid_type' ? issue.expected : undefined;
  if (expected === 'array') return 'Write a list, such as [a, b], or [] for none';
  if (expected === 'object' || expected === 'record') return 'Indent "name: value" pairs below it, or remove the line';
  return 'Write a value after the colon, in quotes if it starts with #, or remove the line';
}

function describeValue(yaml: YamlFile, issue: z.core.$ZodIssue): string {
  const { path, code } = issue;
  const [name, value] = [path.join('.'), valueAt(yaml, path)];
  if (code === 'invalid_key') return `${yaml.locateKey(path)}: ${describeIssue(issue)}`;
  const rule = issue.message.startsWith('must ') ? `, and ${issue.message}` : '';
  if (value === null) return `${yaml.locateKey(path)}: ${name} is empty${rule}. ${whatToWrite(issue)}`;
  if (code === 'invalid_type' && issue.expected === 'string' && !isCollection(value) && value !== undefined)
    return `${yaml.locate(path)}: ${name} must be text, and YAML reads it as a ${typeof value}. Put it in quotes`;
  const isMissing = value === undefined && code !== 'custom' && isCollection(valueAt(yaml, path.slice(0, -1)));
  return `${yaml.locate(path)}: ${isMissing ? `${name} is required` : describeIssue(issue)}`;
}

function byPosition(a: string, b: string): number {
  const position = (mistake: string): number[] => /:(\d+):(\d+): /.exec(mistake)?.slice(1).map(Number) ?? [];
  const [[lineA = 0, columnA = 0], [lineB = 0, columnB = 0]] = [position(a), position(b)];
  return lineA - lineB || columnA - columnB;
}

/**
 * One `file:line:column: path message` for each mistake, in the file's order, and never with a value. With `schema`,
 * an unknown key is given the nearest known one.
 */
export function describeMistakes(yaml: YamlFile, issues: readonly z.core.$ZodIssue[], schema?: z.ZodType): string[] {
  const mistakes = issues.flatMap((issue) =>
    issue.code === 'unrecognized_keys'
      ? issue.keys.map((key) => describeUnknownKey(yaml, issue.path, key, schema))
      : describeValue(yaml, issue),
  );
  return [...new Set(mistakes)].sort(byPosition).map(printable);
}
