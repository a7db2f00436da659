import { dirname } from 'node:path';
import { invalid, type Problem } from '@keyturn/service/problem';
import { describeMistakes, type YamlFile, yamlIn } from '@keyturn/service/settings/yaml';
import type { z } from 'zod';
import { nameKey } from '../storage/name-key.js';
import {
  type ClientEntry,
  clientEntry,
  declaration,
  type RoleEntry,
  roleEntry,
  type UserEntry,
  userEntry,
} from './schema.js';

export type Path = readonly PropertyKey[];
export type Mistake = z.core.$ZodIssue;

/** The message is a sentence, or goes on from the field's name in lower case. */
export const mistake = (path: Path, message: string): Mistake => ({ code: 'custom', path: [...path], message });

export interface Entry<Fields> {
  path: Path;
  fields: Fields;
  /** Otherwise `fields` lacks the ones that are mistaken, and serves only to find further mistakes. */
  isWhole: boolean;
}

export interface Declaration {
  yaml: YamlFile;
  directory: string;
  owner: string | undefined;
  clients: Entry<ClientEntry>[];
  roles: Entry<RoleEntry>[];
  users: Entry<UserEntry>[];
  mistakes: Mistake[];
}

function entriesIn<Fields>(yaml: YamlFile, section: string, schema: z.ZodType<Fields>): Entry<Fields>[] {
  const items = yaml.values[section];
  return (Array.isArray(items) ? items : []).flatMap((item: unknown, index): Entry<Fields>[] => {
    const path = [section, index];
    const { data, error } = schema.safeParse(item);
    if (data) return [{ path, fields: data, isWhole: true }];
    const mistaken = error?.issues.flatMap(
      (issue) => issue.path[0] ?? (issue.code === 'unrecognized_keys' ? issue.keys : []),
    );
    const rest = schema.safeParse(
      Object.fromEntries(Object.entries(item ?? {}).filter(([name]) => !mistaken?.includes(name))),
    );
    return rest.data ? [{ path, fields: rest.data, isWhole: false }] : [];
  });
}

function repeats<Fields>(
  yaml: YamlFile,
  entries: Entry<Fields>[],
  field: keyof Fields & string,
  keyOf: (text: string) => string = String,
): Mistake[] {
  const firsts = new Map<string, Path>();
  return entries.flatMap(({ path, fields }) => {
    if (fields[field] === undefined) return [];
    const key = keyOf(String(fields[field]));
    const first = firsts.get(key);
    firsts.set(key, first ?? path);
    return first ? mistake([...path, field], `is already that of the entry at ${yaml.locate(first)}`) : [];
  });
}

/** Throws only if the file cannot be read as YAML. Other mistakes are kept, so that all can be reported at once. */
export async function readDeclaration(file: string, bytes: Buffer): Promise<Declaration> {
  const yaml = await yamlIn(bytes, file, declaration);
  // A place for anchors, as in a compose file.
  for (const name of Object.keys(yaml.values)) if (name.startsWith('x-')) delete yaml.values[name];
  // With --prune, a file that a failed step has left empty would remove everything.
  if (Object.keys(yaml.values).every((name) => ['owner', '$schema'].includes(name)))
    throw invalid(`${file}: has no clients, roles or users. To declare none, write: clients: []`);
  const clients = entriesIn(yaml, 'clients', clientEntry);
  const roles = entriesIn(yaml, 'roles', roleEntry);
  const users = entriesIn(yaml, 'users', userEntry);
  const mistakes = [
    ...(declaration.safeParse(yaml.values).error?.issues ?? []),
    ...repeats(yaml, clients, 'id'),
    ...repeats(yaml, roles, 'name'),
    ...repeats(yaml, users, 'username', nameKey),
    ...repeats(yaml, users, 'id'),
  ];
  const owner = declaration.shape.owner.safeParse(yaml.values.owner).data;
  return { yaml, directory: dirname(file), owner, clients, roles, users, mistakes };
}

export function refusalOf({ yaml }: Declaration, mistakes: readonly Mistake[]): Problem {
  const lines = describeMistakes(yaml, mistakes, declaration);
  return invalid(
    `Nothing was changed. The file has ${lines.length === 1 ? 'a mistake' : `${lines.length} mistakes`}:\n${lines.join('\n')}`,
  );
}
