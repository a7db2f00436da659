import { existsSync, readdirSync, readFileSync, readlinkSync, statSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import iconv from 'iconv-lite';
import { expect, onTestFinished, test } from 'vitest';
import { run } from '../../../e2e/support/processes.js';
import { Site } from '../../../e2e/support/site.js';
import { testScope } from '../../../e2e/support/suites.js';
import { parseColumnChoices } from '../dist/spring/import/column-choices.js';
import { fileTable } from '../dist/spring/import/files.js';
import { Findings } from '../dist/spring/import/findings.js';
import { readSourceClients } from '../dist/spring/import/read-clients.js';
import { readUsers } from '../dist/spring/import/read-users.js';
import { SourceUsers } from '../dist/spring/import/source-users.js';

const CLEAN = 'username,password,enabled,email\nzoë,{noop}œuf €,true,z@example.org\nyves,{noop}b,false,\n';
const EXPECTED = [
  { username: 'yves', password: '{noop}b', enabled: 0, email: null },
  { username: 'zoë', password: '{noop}œuf €', enabled: 1, email: 'z@example.org' },
];

async function read(content, columns = []) {
  const file = (await Site.create(testScope())).write('users.csv', content);
  const source = new SourceUsers();
  onTestFinished(() => source.close());
  await readUsers(
    { users: fileTable(file, 'users', parseColumnChoices({ column: columns })) },
    undefined,
    new Findings(),
    source,
  );
  const users = [...source.userBatches(500)].flat();
  return users.map(({ username, password, enabled, email }) => ({ username, password, enabled, email }));
}

const eachRow = (change) => CLEAN.replace(/.+/g, (line) => change(line.split(',')).join(','));

test.each(
  Object.entries({
    clean: CLEAN,
    semicolons: CLEAN.replaceAll(',', ';'),
    tabs: CLEAN.replaceAll(',', '\t'),
    'a BOM': `\ufeff${CLEAN}`,
    'UTF-16': iconv.encode(CLEAN, 'utf-16le', { addBOM: true }),
    'UTF-16, big-endian, with no BOM': iconv.encode(CLEAN, 'utf-16be'),
    'UTF-16 and a long title with no ASCII': iconv.encode(`${'一'.repeat(200)}\n${CLEAN}`, 'utf-16le', {
      addBOM: true,
    }),
    'Windows-1252': iconv.encode(CLEAN, 'windows-1252'),
    CRLF: CLEAN.replaceAll('\n', '\r\n'),
    'upper-case headers': CLEAN.replace(/.+/, 'USER_NAME,Password,ENABLED,E-Mail'),
    'columns in reverse': eachRow((cells) => cells.reverse()),
    'every cell quoted': eachRow((cells) => cells.map((cell) => `"${cell}"`)),
    'extra columns': eachRow((cells) => ['note', ...cells, 'more']),
    'a title and blank rows': `Users, exported today\n\n${CLEAN.replaceAll('\n', '\n\n,,,\n')}`,
    NULL: CLEAN.replace('false,', 'false,NULL'),
    '\\N': CLEAN.replace('false,', 'false,\\N'),
    ...Object.fromEntries(
      [
        ['t', 'f'],
        ['1', '0'],
        ['Y', 'N'],
        ['yes', 'no'],
      ].map(([yes, no]) => [`enabled as ${yes}`, CLEAN.replace('true', yes).replace('false', no)]),
    ),
    JSON: JSON.stringify(EXPECTED),
    'JSON under a name': JSON.stringify({ users: EXPECTED }),
    'JSON, indented': JSON.stringify({ users: EXPECTED }, null, 2),
    'JSON lines that start with a list': EXPECTED.map((row) => JSON.stringify({ roles: ['A'], ...row })).join('\n'),
    'JSON lines': EXPECTED.map((row) => JSON.stringify(row)).join('\n'),
  }),
)('an export with %s gives the same users', async (_name, content) => {
  expect(await read(content)).toEqual(EXPECTED);
});

test('columns of any name are read through a mapping', async () => {
  expect(await read(CLEAN.replace('username', 'Benutzer'), ['users.username=benutzer'])).toEqual(EXPECTED);
});

test.each([
  [`${CLEAN}ZOË,{noop}c,true,`, /users.csv:4: ZOË differs only in case or composition from zoë at .*users.csv:2/],
  [CLEAN.replace('false', 'maybe'), /users.csv:3: enabled is neither/],
  [CLEAN.replace('{noop}b', 'hunter2'), /users.csv:3: the hash has no \{id\}(?!.*hunter2)/],
  [CLEAN.replace('{noop}b', '{noop}b,c,d'), /users.csv:3: the row has 6 cells/],
  [CLEAN.replace('yves', '"yves'), /users.csv:3: a quote is never closed/],
  [CLEAN.replace('password', 'pin'), /users.csv:1: no column for password/],
  [
    Buffer.concat([Buffer.from(CLEAN), iconv.encode('andré,{noop}c,true,\n', 'latin1')]),
    /users.csv:4: this line is not UTF-8/,
  ],
  ['[\n{"username": "a"},\n{"username" "b"},\n{}\n]', /users.csv:3: not valid JSON/],
  ['{"users": [\n{"username": "a"},\n{"user', /users.csv:3: not valid JSON, or cut off/],
  ['{"username": "a"}\n\n{"username": }\n', /users.csv:3: not valid JSON/],
  ['[{"username": "a"}, 7]', /users.csv: entry 2 is not an object/],
  [Buffer.from('504b0304', 'hex'), /is a spreadsheet/],
  ['', /is empty/],
])('what is ambiguous is refused with the file, line and cause (%#)', async (content, message) => {
  await expect(read(content)).rejects.toThrow(message);
});

test.each([
  [
    'clients.csv',
    'client_id,client_secret,authorized_grant_types\napp,,password\nTotal,,',
    /clients.csv:3: .*row of totals/,
  ],
  ['clients.json', '// exported today\n[]', /clients.json:\d: not valid JSON/],
])('%s with a line that is no client is refused', async (name, content, message) => {
  const file = (await Site.create(testScope())).write(name, content);
  const findings = new Findings();
  const reading = readSourceClients(fileTable(file, 'clients', parseColumnChoices({})), undefined, findings);
  await expect(reading.then(() => findings.requireNoErrors())).rejects.toThrow(message);
});

async function rowsIn(file) {
  const rows = [];
  await fileTable(file, 'users', parseColumnChoices({}))((row, where) => rows.push({ ...row, where }));
  return rows;
}

test.each(['utf-8', 'utf-16le', 'utf-16be'])(
  'in %s, a character or a line end may lie across the pieces in which a file is read',
  async (encoding) => {
    const site = await Site.create(testScope());
    const charactersPerPiece = 32_768 / iconv.encode('a', encoding).length;
    for (let before = 1; before <= 8; before++) {
      const start = 'username,password\r\na,'.padEnd(charactersPerPiece - before, 'x');
      const file = site.write('users.csv', iconv.encode(`${start}😀\r\r\nb,€\r`, encoding));
      expect(await rowsIn(file)).toEqual([
        { username: 'a', password: expect.stringMatching(/^x+😀$/u), where: `${file}:2` },
        { username: 'b', password: '€', where: `${file}:3` },
      ]);
    }
  },
);

test('the end of a long file still decides its encoding and its JSON columns', async () => {
  const site = await Site.create(testScope());
  const long = 'x'.repeat(100_000);
  const csv = site.write('users.csv', iconv.encode(`username,password\na,${long}\nzoë,b`, 'windows-1252'));
  expect((await rowsIn(csv))[1].username).toBe('zoë');
  const rows = [
    { username: 'a', password: long },
    { username: 'b', password: '\ufeffb', enabled: false },
  ];
  expect(await rowsIn(site.write('users.json', JSON.stringify(rows)))).toMatchObject([
    { password: long, enabled: null },
    { password: '\ufeffb', enabled: 'false' },
  ]);
});

test.skipIf(process.platform === 'win32')('an export can come through a pipe', async () => {
  const pipe = join(testScope().directory(), 'users');
  await run('mkfifo', [pipe]);
  const [rows] = await Promise.all([rowsIn(pipe), writeFile(pipe, JSON.stringify(EXPECTED))]);
  expect(rows.map(({ username }) => username)).toEqual(['yves', 'zoë']);
});

test.skipIf(!existsSync('/proc/self/fd'))(
  'temporary files are private and unlinked, and hold no plain password',
  async () => {
    // Enough to overflow the cache, before which there is no file.
    const lines = Array.from({ length: 10_000 }, (_, index) => `u${index},{noop}${'hunter2 '.repeat(120)}`);
    const file = (await Site.create(testScope())).write('users.csv', `username,password\n${lines.join('\n')}`);
    const source = new SourceUsers();
    onTestFinished(() => source.close());
    let temporary;
    const users = (take) =>
      fileTable(
        file,
        'users',
        parseColumnChoices({}),
      )((row, where) => {
        take(row, where);
        if (row.username !== 'u9999') return;
        temporary = readdirSync('/proc/self/fd')
          .map((descriptor) => `/proc/self/fd/${descriptor}`)
          .filter((path) => existsSync(path) && /etilqs.*\(deleted\)$/.test(readlinkSync(path)))
          .map((path) => ({ mode: statSync(path).mode & 0o777, hasPassword: readFileSync(path).includes('hunter2') }));
      });
    await readUsers({ users }, undefined, new Findings(), source);
    expect(temporary).toEqual(Array(2).fill({ mode: 0o600, hasPassword: false }));
  },
);
