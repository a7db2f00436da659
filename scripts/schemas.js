// Writes the JSON Schemas of the files that users write, from the schemas that read them.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { z } from 'zod';
import { declaration } from '../packages/auth-server/dist/declared/schema.js';
import { settingsSchema as authSettings } from '../packages/auth-server/dist/settings.js';
import { settingsSchema as apiSettings } from '../packages/resource-server/dist/settings.js';

// Every editor reads draft 7, and some validators refuse a format that they have no plugin for.
const OPTIONS = {
  io: 'input',
  target: 'draft-7',
  unrepresentable: 'any',
  override: ({ jsonSchema }) => delete jsonSchema.format,
};

const described = (schema, title) => ({ ...z.toJSONSchema(schema, OPTIONS), title });

export const SCHEMAS = {
  'apply.schema.json': { ...described(declaration, 'A file for keyturn apply'), patternProperties: { '^x-': {} } },
  'keyturn.schema.json': described(authSettings, 'keyturn.yaml'),
  'keyturn-api.schema.json': described(apiSettings, 'keyturn-api.yaml'),
};

if (process.argv[1] === fileURLToPath(import.meta.url))
  for (const [name, schema] of Object.entries(SCHEMAS))
    writeFileSync(join(import.meta.dirname, '../schemas', name), JSON.stringify(schema, null, 2));
