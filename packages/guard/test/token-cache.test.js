import { expect, test } from 'vitest';
import { TokenCache } from '../dist/verify/token-cache.js';

function cacheOf(size, ...tokens) {
  const cache = new TokenCache(size);
  for (const token of tokens) cache.offer({ token });
  return cache;
}
const held = (cache, tokens) => tokens.filter((token) => cache.find(token));

test('a full cache takes a token at its second use, so tokens used once push nothing out', () => {
  const once = Array.from({ length: 100 }, (_, index) => `once-${index}`);
  const cache = cacheOf(2, 'a', 'b', ...once);
  expect(held(cache, ['a', 'b', ...once])).toEqual(['a', 'b']);
  for (const token of ['c', 'd', 'd']) cache.offer({ token });
  expect(held(cache, ['a', 'b', 'c', 'd'])).toEqual(['b', 'd']);
});

test('it remembers no more first uses than it has room for tokens', () => {
  const cache = cacheOf(2, 'a', 'b', 'c', 'd', 'e', 'c');
  expect(held(cache, ['a', 'b', 'c', 'd', 'e'])).toEqual(['a', 'b']);
});

test('a token that is verified anew replaces its entry, also in a full cache', () => {
  const cache = cacheOf(1, 'a');
  const anew = { token: 'a' };
  cache.offer(anew);
  expect(cache.find('a')).toBe(anew);
});

test('tokens with the same end never get each other’s entry', () => {
  const [first, second] = ['first', 'second'].map((start) => start + 'x'.repeat(64));
  expect(held(cacheOf(10, first), [first, second, ''])).toEqual([first]);
  expect(held(cacheOf(10, first, second), [first, second])).toEqual([second]);
});
