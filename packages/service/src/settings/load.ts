import { existsSync } from 'node:fs';
import type { z } from 'zod';
import { invalid } from '../problem.js';
import { describeIssue } from '../validate.js';
import { isOpenHttp, type ServiceSettings } from './fields.js';
import { readNamedFile } from './named-file.js';
import { variableOf } from './variables.js';
import { describeMistakes, readYaml, type YamlFile } from './yaml.js';

export { readNamedFile };

export type Environment = Readonly<Record<string, string | undefined>>;

export function fromEnvironment(env: Environment, variable: string): string | undefined {
  const file = env[`${variable}_FILE`];
  if (!file) return env[variable] || undefined;
  if (env[variable]) throw invalid(`${variable} and ${variable}_FILE are both set; keep one`);
  return readNamedFile(file, `${variable}_FILE`)
    .toString('utf8')
    .replace(/^\ufeff|\r?\n$/g, '');
}

/** Environment beats the YAML file, which beats the default. */
export async function loadSettings<Schema extends z.ZodObject>(
  schema: Schema,
  { env, prefix, defaultFile }: { env: Environment; prefix: string; defaultFile: string },
): Promise<{ settings: z.output<Schema>; yaml: YamlFile | undefined }> {
  const file = env[`${prefix}CONFIG`] || (existsSync(defaultFile) ? defaultFile : undefined);
  const yaml = file ? await readYaml(file, `${prefix}CONFIG`, schema) : undefined;
  const input = { ...yaml?.values };
  const variables = new Map<PropertyKey | undefined, string>();
  for (const key of Object.keys(schema.shape)) {
    const variable = variableOf(key, prefix);
    const value = fromEnvironment(env, variable);
    if (value === undefined) continue;
    input[key] = value;
    variables.set(key, variable);
  }
  const result = schema.safeParse(input);
  if (result.success) return { settings: result.data, yaml };
  const { issues } = result.error;
  const inFile = issues.filter(({ path }) => yaml && !variables.has(path[0]));
  const elsewhere = issues
    .filter((issue) => !inFile.includes(issue))
    .map((issue) => describeIssue(issue, variables.get(issue.path[0])));
  throw invalid([...elsewhere, ...(yaml ? describeMistakes(yaml, inFile, schema) : [])].join('; '));
}

export function checkDatabase({ databaseUrl, databaseSchema }: ServiceSettings, prefix: string): void {
  if (databaseSchema && !databaseUrl)
    throw invalid(`${prefix}DATABASE_SCHEMA is for PostgreSQL, and needs ${prefix}DATABASE_URL`);
}

export function checkTransport(settings: ServiceSettings & { issuer: string }, prefix: string): void {
  if (isOpenHttp(settings.issuer) && !settings.allowHttpIssuer) {
    throw invalid(
      'KEYTURN_ISSUER is http off loopback, which sends passwords and keys unprotected. Use https, or set KEYTURN_ALLOW_HTTP_ISSUER=true',
    );
  }
  if (!settings.tlsCert !== !settings.tlsKey)
    throw invalid(`Set both ${prefix}TLS_CERT and ${prefix}TLS_KEY, or neither`);
}
