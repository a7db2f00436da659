import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import Ajv from 'ajv';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { SCHEMAS } from '../scripts/schemas.js';
import { ROOT } from './support/processes.js';

const read = (...path) => readFileSync(join(ROOT, ...path), 'utf8');
const ajv = new Ajv({ allowUnionTypes: true });
const validators = Object.fromEntries(
  readdirSync(join(ROOT, 'schemas')).map((file) => [
    file.split('.')[0],
    ajv.compile(JSON.parse(read('schemas', file))),
  ]),
);

test.each(Object.keys(SCHEMAS))('schemas/%s is what `npm run schemas` writes', (file) => {
  expect(JSON.parse(read('schemas', file))).toEqual(SCHEMAS[file]);
});

test('every Keyturn file in the manual fits a schema', () => {
  const examples = readdirSync(join(ROOT, 'docs'))
    .filter((page) => page.endsWith('.md'))
    .flatMap((page) => [...read('docs', page).matchAll(/^```yaml\n(.*?)^```$/gms)].map(([, code]) => code))
    .filter((code) => !/kustomization|^(spring|security|keyturn)[.:]/m.test(code));
  expect(examples.length).toBeGreaterThan(8);
  for (const code of examples)
    expect(
      Object.values(validators).some((fits) => fits(parse(code))),
      code,
    ).toBe(true);
});

test.each([
  ['keyturn', 'trustedProxies: 10.0.0.0/8, loopback\nconsole: off\nrefreshGrace: 0', true],
  ['keyturn', 'refreshGrase: 10s', false],
  ['keyturn', 'refreshGrace: 10', false],
  ['keyturn', 'console: maybe', false],
  ['keyturn', 'signIn: [{ type: ldap }]', false],
  ['keyturn-api', 'rules: [{ match: /** }]', false],
  ['apply', 'clients: [{ id: job, secret: in-the-file }]', false],
  ['apply', 'clients: [{ id: job, scopes: read }]', false],
  ['apply', 'x-job: &job { scopes: [read] }\nroles: []', true],
  ['apply', 'users: [{ name: root }]', false],
])('the %s schema says of %j: %s', (name, text, isValid) => {
  expect(validators[name](parse(text))).toBe(isValid);
});
