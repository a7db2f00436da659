import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { testScope } from '../../../e2e/support/suites.js';
import { readSettings } from '../../auth-server/dist/settings.js';
import { readSettings as readApiSettings } from '../../resource-server/dist/settings.js';

function read(text, reader = readSettings) {
  const file = join(testScope().directory(), 'f.yaml');
  writeFileSync(file, text);
  return reader({ KEYTURN_CONFIG: file, KEYTURN_API_CONFIG: file });
}

/** Each as `line:column: message`. */
async function mistakes(text, reader) {
  const { message } = await read(text, reader).then(
    () => ({ message: '' }),
    (error) => error,
  );
  return message.split(/(?:^|; )[^;]*?f\.yaml:/).slice(1);
}

const startingWith = (...starts) => starts.map((start) => expect.stringMatching(new RegExp(`^${start}`)));

test('every mistake is reported, in the order of the file', async () => {
  const text = `refreshGrase: 5s
port: eighty
key_alg: ES256
signIn:
  - type: ldap
    userDN: uid={0},dc=example
logins: { /logn: app }
colour: red
`;
  expect(await mistakes(text)).toEqual([
    '1:1: refreshGrase is not a known key. Did you mean refreshGrace?',
    '2:7: port must be a whole number from 1 to 65535',
    '3:1: key_alg is not a known key. Did you mean keyAlg?',
    '5:5: signIn.0.url is required',
    '6:5: signIn.0.userDN is not a known key. Did you mean userDn?',
    expect.stringMatching(/^7:11: logins.\/logn/),
    '8:1: colour is not a known key',
  ]);
});

test.each([
  ['a: @x\nb: @y\nport: 1\nport: 2\nc: *nowhere\n', ['1:4', '2:4', '4:1', '5:4']],
  ['a: b: c\nport: 1\nhost: x\nd: e: f\n', ['1:4', '4:4']],
  ['signIn:\n  - type: ldap\n   url: x\n    name: y\nport: 1\nhost: x\n', ['3:']],
  ['a: [1, 2\nport: 1\nhost: x\n', ['2:']],
  ['a: "open\nport: 1\nhost: x\n', ['\\d:']],
  ['  a: 1\nport: 1\nhost: x\nb: 1\nc: 1\n', ['2:']],
  ['signIn:\n\t- type: ldap\n\t  url: x\n\t  name: y\nport: 1\n', ['2:']],
])('each syntax error is reported once, without those that follow from it (%#)', async (text, places) => {
  expect(await mistakes(text)).toEqual(startingWith(...places));
});

test.each([
  ['issuer:\n', '1:1: issuer is empty, and must be an http or https URL. Write a value'],
  ['metricsToken: #0123456789abcdef\n', '1:1: metricsToken is empty. .* in quotes if it starts with #'],
  ['corsOrigins:\n', '1:1: corsOrigins is empty. Write a list'],
  ['signIn:\n  - type: database\n  -\n', '3:4: signIn.1 is empty.* remove the dash'],
  ['signIn:\n  - type:\n', '2:5: signIn.0.type is empty'],
  ['console:\n', '1:1: console is empty, and must be true or false'],
  ['roleHierarchy:\n', '1:1: roleHierarchy is empty. Indent', readApiSettings],
])('an empty value is called empty: %j', async (text, message, reader) => {
  expect(await mistakes(text, reader)).toEqual(startingWith(message));
});

describe.each(['00A0', '202F', '2007', '3000', '200B', '2060', 'FEFF'])('U+%s', (code) => {
  const withIt = (text) => text.replaceAll('~', String.fromCharCode(Number.parseInt(code, 16)));

  test('is named, with its place, where YAML would misread it', async () => {
    for (const [text, ...places] of [
      ['signIn:\n~~- type: database\n', '2:1'],
      ['signIn:\n  -~type: database\n', '2:4'],
      ['signIn:\n  - type:~database\n', '2:10'],
      ['signIn: [{ type:~database }]\n', '1:17'],
      ['port:~9000\nhost:~localhost\n', '1:6', '2:6'],
      ['brand~Name: Acme\n', '1:6'],
      ['metricsToken: ~0123456789abcdef\n', '1:15'],
      ['metricsToken: 0123456789abcdef~\n', '1:31'],
      ['metricsToken: "0123456789abcdef"~\n', '1:33'],
      ['dataDir: data~# a comment\n', '1:14'],
      ['port: 9000\n~\nhost: localhost\n', '2:1'],
    ]) {
      const expected = places.map((place) => `${place}: [a-z -]+ \\(U\\+${code}\\)`);
      expect(await mistakes(withIt(text)), text).toEqual(startingWith(...expected));
    }
  });

  test('stays in quotes, comments, blocks and the middle of a text', async () => {
    const text = `#~note~\nbrandName: Acme:~Staff -~Login #~\ndataDir: "~a~"\nmetricsToken: |-\n  ~0123456789abcdef~\n`;
    expect(await read(withIt(text))).toMatchObject({
      brandName: withIt('Acme:~Staff -~Login'),
      dataDir: withIt('~a~'),
      metricsToken: withIt('~0123456789abcdef~'),
    });
  });
});

test('a no-break space that never changed what a file means does not stop it now', async () => {
  const text = 'port: 9001\u00a0\nrules:\n  - match: /a\u00a0\n    access: permitAll\u00a0\n';
  expect(await read(text, readApiSettings)).toMatchObject({ port: 9001, rules: [{ match: '/a' }] });
});

test.each([
  'masterKey: hunter2\n',
  'masterKey: "hunter2\n',
  'masterKey: *hunter2\n',
  'masterKey: !hunter2\n',
  'masterKey:\u00a0hunter2\n',
  '{ masterKey:hunter2 }\n',
  '{ masterKey: a,hunter2 }\n',
])('a message never quotes a value: %j', async (text) => {
  const found = await mistakes(text);
  expect(found).not.toEqual([]);
  expect(found.join()).not.toContain('hunter2');
});
