import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Problem } from '@keyturn/service/problem';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { boxed, date, list, map, object, serialize, springUser } from '../../../e2e/support/java-objects.js';
import { describeWith, SPRING_DATA } from '../../../e2e/support/suites.js';
import { oldSignIn } from '../../../e2e/support/token-stores.js';
import { MAX_STREAM_BYTES, readJavaStream } from '../dist/spring/import/java/stream.js';
import { plainDataOf, textOf } from '../dist/spring/import/java/values.js';
import { readAccessToken, readAuthentication, readRefreshToken } from '../dist/spring/import/stores/spring-objects.js';
import { UserNames } from '../dist/spring/import/stores/user-names.js';

const SEED = Number(process.env.SEED ?? 16);
const RUNS = Number(process.env.FUZZ_RUNS ?? 3000);
const stream = (hex) => Buffer.from(`aced0005${hex.replaceAll(' ', '')}`, 'hex');
/** The description of a class named A with no fields, up to its parent. */
const CLASS_A = '72 0001 41 0000000000000001 02 0000 78';

/** Everything that the import does with a blob. */
const READERS = [
  (bytes) => readAccessToken(bytes).additions.map(([, value]) => plainDataOf(value, 500)),
  readRefreshToken,
  (bytes) => {
    const { user, typedName } = readAuthentication(bytes);
    const names = new UserNames();
    if (user) names.learn(user, names.find(user, typedName) ?? 'ada');
  },
];

function fuzz(blobs) {
  const edit = fc.record({
    at: fc.nat(),
    removed: fc.oneof(fc.constantFrom(0, 1), fc.nat(40)),
    // Tags, and references to earlier objects, lead further than random bytes do.
    added: fc.oneof(
      fc.uint8Array({ maxLength: 4 }),
      fc.uint8Array({ min: 0x70, max: 0x7e, maxLength: 2 }),
      fc.nat(60).map((handle) => Uint8Array.of(0x71, 0, 0x7e, 0, handle)),
    ),
  });
  const seen = { read: 0, refused: 0 };
  const property = fc.property(
    fc.constantFrom(...blobs),
    fc.array(edit, { minLength: 1, maxLength: 3 }),
    (blob, edits) => {
      const bytes = edits.reduce((before, { at, removed, added }) => {
        const start = at % before.length;
        return Buffer.concat([before.subarray(0, start), added, before.subarray(start + removed), Buffer.of(0)]);
      }, blob);
      for (const read of READERS) {
        try {
          read(bytes);
          seen.read++;
        } catch (error) {
          if (!(error instanceof Problem) || /secret|springframework/.test(error.message)) throw error;
          seen.refused++;
        }
      }
    },
  );
  fc.assert(property, { seed: SEED, numRuns: RUNS });
  expect(seen.read).toBeGreaterThan(RUNS / 50);
  expect(seen.refused).toBeGreaterThan(RUNS);
}

test('a damaged blob is read or refused, with no other error and none of its data in the message', () => {
  const principal = object(['app.Principal', { member: object(['app.Member', { login: 'ada' }]) }]);
  const added = { tenant: 'north', tags: list(['a', map({ b: boxed(1) })]) };
  fuzz(Object.values(oldSignIn('ada', { principal, added, details: { client_secret: 'secret' } }).blobs));
});

describeWith(['spring-data'], 'blobs that a real server wrote', () => {
  test('survive the same damage', () => {
    const dump = readFileSync(join(SPRING_DATA, 'stores/jdbc.sql'), 'utf8');
    fuzz([...dump.matchAll(/'\\x([0-9a-f]+)'/g)].map(([, hex]) => Buffer.from(hex, 'hex')));
  });
});

test('a blob that is cut off anywhere is refused', () => {
  const { authentication } = oldSignIn('ada').blobs;
  for (let length = 0; length < authentication.length; length++)
    expect(() => readAuthentication(authentication.subarray(0, length))).toThrow(Problem);
});

test.each([
  ['JSON', Buffer.from('{"value":"x"}'), /not Java-serialized/],
  ['too many bytes', Buffer.concat([stream('70'), Buffer.alloc(MAX_STREAM_BYTES)]), /larger than 4 MiB/],
  ['an array that claims two billion items', stream(`75 ${CLASS_A} 70 7fffffff 70`), /damaged/],
  ['a string that claims an exabyte', stream('7c 1000000000000000'), /damaged/],
  ['a block of negative length', stream('7a ffffffff'), /damaged/],
  ['a class that extends itself', stream(`73 ${CLASS_A} 71 007e0000`), /damaged/],
  ['a reference to nothing', stream('71 007e0009'), /damaged/],
  [
    '100,000 arrays inside each other',
    stream(`75 ${CLASS_A} 70 00000001 ${'75 71007e0000 00000001'.repeat(1e5)}`),
    /deep/,
  ],
  [
    'many objects of a class with many parents',
    stream(`75 ${CLASS_A.repeat(200)} 70 00010000 ${'73 71007e0000'.repeat(65_536)}`),
    /more than 500000/,
  ],
])('%s is refused', (_name, bytes, message) => {
  expect(() => readJavaStream(bytes)).toThrow(message);
});

test('text beyond ASCII is read as Java wrote it', () => {
  expect(textOf(readJavaStream(stream('74 000a c3bc c080 eda0bd edb880')))).toBe('ü\0😀');
});

test('only plain data is taken from a TokenEnhancer, and not without end', () => {
  const plain = (value) => plainDataOf(readJavaStream(serialize(value)), 500);
  expect(plain(map({ tags: list(['a', null, boxed(7)]) }))).toEqual({ tags: ['a', null, 7] });
  expect(plain(boxed(2n ** 60n))).toBeUndefined();
  expect(plain(list([date(0)]))).toBeUndefined();
  expect(plain(map({ user: springUser('ada') }))).toBeUndefined();
  const holdsItselfTwice = stream('75 72 0002 5b4c 0000000000000001 02 0000 78 70 00000002 71007e0001 71007e0001');
  expect(plainDataOf(readJavaStream(holdsItselfTwice), 500)).toBeUndefined();
});

const userWith = (principal, parameters = {}) =>
  readAuthentication(oldSignIn('unused', { principal, parameters }).blobs.authentication);
const member = (login, nickname) =>
  object(['app.Principal', { username: 'decoy', member: object(['app.Member', { login, nickname }]) }]);
const nameIn = (names, ...args) => {
  const { user, typedName } = userWith(...args);
  return names.find(user, typedName);
};

test('the name in an app’s own class is learned from tokens whose name is known, and never guessed', () => {
  const names = new UserNames();
  expect(nameIn(names, member('bo', 'root'))).toBeUndefined();
  names.learn(userWith(member('ada', 'ada')).user, 'ada');
  expect(nameIn(names, member('bo', 'root'))).toBeUndefined();
  expect(nameIn(names, member('bo', 'bo'))).toBe('bo');
  names.learn(userWith(member('cy', 'Cyrus')).user, 'cy');
  expect(nameIn(names, member('bo', 'root'))).toBe('bo');
  expect(nameIn(names, member('bo', 'root'), { grant_type: 'password', username: 'root' })).toBe('bo');
});

test('a subclass of User that keeps the name elsewhere is found out', () => {
  const names = new UserNames();
  const shopUser = (inherited, login) => springUser(inherited, ['app.ShopUser', { login }]);
  expect(nameIn(names, shopUser('bo', 'other'))).toBe('bo');
  names.learn(userWith(shopUser('Ada L.', 'ada')).user, 'ada');
  expect(nameIn(names, shopUser('root', 'bo'))).toBe('bo');
});

test.each([
  [{ grant_type: 'password', username: 'BO' }, 'bo'],
  [{ grant_type: 'password', username: 'not-in-the-principal' }, undefined],
  [{ grant_type: 'password', username: 'root' }, undefined],
  [{ grant_type: 'sms', username: 'bo' }, undefined],
  [{ grant_type: 'authorization_code', username: 'bo' }, undefined],
  [{ grant_type: 'password', response_type: 'token', username: 'bo' }, undefined],
])('the parameters %j give the name %s', (parameters, name) => {
  expect(nameIn(new UserNames(), member('bo', 'root'), parameters)).toBe(name);
});
