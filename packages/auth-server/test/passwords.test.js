import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { verify as fasterVerify } from '@node-rs/argon2';
import argon2 from 'argon2';
import bcrypt from 'bcrypt';
import { expect, test } from 'vitest';
import { bcrypted, phc, SECRET, STRONG, scrypted, WEAK } from '../../../e2e/support/old-hashes.js';
import { describeWith, SPRING_DATA } from '../../../e2e/support/suites.js';
import { hashArgon2 } from '../dist/passwords/argon2.js';
import { parseForeignHash } from '../dist/passwords/formats.js';
import { Passwords } from '../dist/passwords/passwords.js';
import { HashQueue } from '../dist/passwords/queue.js';

const passwords = new Passwords(new HashQueue(2, 100));

async function expectSignsIn(text, password, bare) {
  const stored = await passwords.adopt(parseForeignHash(text, bare));
  expect([await passwords.verify(stored, password), await passwords.verify(stored, `x${password}`)]).toEqual([
    true,
    false,
  ]);
  return stored;
}

test.each(STRONG)('a strong hash signs in: %s', (text) => expectSignsIn(text, SECRET));

test.each(WEAK)('a weak one signs in, and is stored only inside argon2id: %s', async (text, bare) => {
  const stored = await expectSignsIn(text, SECRET, bare);
  expect(stored).toMatch(/^(\{wrapped:[\w-]+:[\w-]*\})?\$argon2id\$/);
  expect(stored).not.toContain(text.slice(-8));
});

test('only the first 72 bytes count for bcrypt, and a longer password signs in', async () => {
  const long = 'é'.repeat(150);
  await expectSignsIn(`$2a${bcrypt.hashSync(long.slice(0, 36), 4).slice(3)}`, long);
});

test.each([
  ['{MD4}00', '{MD4} hashes are not supported'],
  ['5f4dcc3b5aa765d61d8327deb882cf99', '--bare-hash'],
  ['{custom}abc', 'not one of Spring Security’s'],
  [`$2a${bcrypted}`.slice(0, 50), 'cut off'],
  [`$2a$20${bcrypted.slice(3)}`, 'above the limit'],
  [phc.replace('m=4096', 'm=4194304'), 'above the limit'],
  [`{scrypt}${scrypted.replace('a0801', '180801')}`, 'above the limit'],
])('%s is refused with the reason', (text, reason) => {
  expect(() => parseForeignHash(text)).toThrow(reason);
});

test('the two argon2 libraries agree', async () => {
  for (const password of ['a', SECRET, '😀'.repeat(200)]) {
    const hash = await hashArgon2(password);
    for (const verify of [argon2.verify, fasterVerify])
      expect([await verify(hash, password), await verify(hash, `${password} `)]).toEqual([true, false]);
  }
});

describeWith(['spring-data'], 'Spring Security’s own test hashes', () => {
  test('each signs in', async () => {
    const { password, hashes } = JSON.parse(readFileSync(join(SPRING_DATA, 'password-hashes.json')));
    for (const text of hashes) await expectSignsIn(text, password);
  });
});
