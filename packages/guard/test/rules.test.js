import {
  allOf,
  anyOf,
  authenticated,
  client,
  ExpressionError,
  expression,
  not,
  principalFrom,
  role,
  scope,
  secondFactor,
  user,
  when,
} from '@keyturn/guard';
import { createTestIssuer } from '@keyturn/guard/testing';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { verdict } from './fake-issuer.js';

const SEEDED = { seed: 2026, numRuns: 1000 };
const DENIED = '403 access_denied';
const { guard, headers } = await createTestIssuer({
  roleHierarchy: { ROLE_ADMIN: ['ROLE_STAFF'], ROLE_STAFF: ['ROLE_USER', 'ROLE_ADMIN'] },
});
const admin = { headers: await headers({ scopes: ['read'], authorities: ['ROLE_ADMIN'], clientId: 'web' }) };
const broken = when(() => Promise.reject(new Error('the database is down')));

test.each(
  [
    [authenticated, 'allowed'],
    [allOf(user, client('web'), role('USER')), 'allowed'],
    [scope('write'), '403 insufficient_scope'],
    [secondFactor, DENIED],
    [
      anyOf(
        scope('write'),
        when(async (principal) => principal.username === 'test-user'),
      ),
      'allowed',
    ],
    [
      allOf(
        when(() => true),
        client('other'),
      ),
      DENIED,
    ],
    [when(() => 'truthy'), DENIED],
    [broken, DENIED],
    [not(broken), DENIED],
    [anyOf(broken, authenticated), DENIED],
    [expression("hasRole('ROLE_ADMIN') and #oauth2.hasScope('read')"), 'allowed'],
    [expression("hasAnyAuthority('X', 'ROLE_USER') && !hasAnyRole('GUEST', 'BOT')"), 'allowed'],
    [expression("hasScope('read') or hasScope('write') and denyAll"), 'allowed'],
    [expression("(hasScope('read') OR hasScope('write')) AND denyAll()"), DENIED],
    [expression('not isAuthenticated()'), DENIED],
  ].map(([rule, expected]) => [rule.text, expected, rule]),
)('%s: %s', async (_text, expected, rule) => {
  expect(await verdict(guard.check(admin, rule))).toBe(expected);
  expect(await verdict(guard.check({ headers: {} }, rule))).toBe('401 unauthorized');
});

test('a client’s own token is not a user’s, and a public rule needs no token', async () => {
  expect(await verdict(guard.check({ headers: await headers({ username: null }) }, user))).toBe(DENIED);
  expect(await guard.check({ headers: { authorization: 'Bearer expired' } }, expression('permitAll'))).toBeUndefined();
});

test('an empty rule is a mistake, not an open door', () => {
  for (const make of [allOf, anyOf, scope, () => role(''), () => scope(undefined)]) expect(make).toThrow(TypeError);
});

test.each([
  ["hasRole('A') and\n  hasRoll('B')", 'Unknown rule "hasRoll" at line 2, column 3'],
  ["hasRole('A', 'B')", 'use hasAnyRole at line 1, column 1'],
  ['hasRole(ADMIN)', 'Expected a name in quotes at line 1, column 9'],
  ["(hasRole('A')", 'Expected ")" at line 1, column 14'],
  ["hasRole('A') hasRole('B')", 'line 1, column 14'],
  ["constructor('x')", 'Unknown rule'],
  [`${'('.repeat(5000)}permitAll`, 'Nested more than 32 deep'],
  ['', 'Expected a rule'],
])('a mistake is located (%#)', (text, message) => {
  expect(() => expression(text)).toThrow(message);
});

test('any text gives a rule or a located error', () => {
  const piece = fc.oneof(
    fc.constantFrom(
      'hasRole',
      "hasRole('A')",
      'permitAll',
      '(',
      ')',
      "'",
      ',',
      ' and ',
      ' or ',
      '!',
      'not ',
      '\n',
      '#oauth2.',
    ),
    fc.string({ unit: 'binary', maxLength: 3 }),
  );
  const property = fc.property(fc.array(piece, { maxLength: 12 }), (pieces) => {
    const text = pieces.join('');
    let rule;
    try {
      rule = expression(text);
    } catch (error) {
      expect(error).toBeInstanceOf(ExpressionError);
      expect(error.column).toBeLessThanOrEqual(text.split('\n')[error.line - 1].length + 1);
      return;
    }
    expect(expression(rule.text).text).toBe(rule.text);
  });
  fc.assert(property, SEEDED);
});

test('an expression means what the same formula means in JavaScript', () => {
  const names = ['A', 'B', "it's"];
  const { formula } = fc.letrec((tie) => ({
    formula: fc.oneof(
      { maxDepth: 5 },
      fc
        .constantFrom(...names)
        .map((name) => [`hasAuthority('${name.replace("'", "''")}')`, (held) => held.includes(name)]),
      tie('formula').map(([text, holds]) => [`!(${text})`, (held) => !holds(held)]),
      fc
        .tuple(tie('formula'), tie('formula'), tie('formula'))
        .map(([a, b, c]) => [`(${a[0]} or ${b[0]} and ${c[0]})`, (held) => a[1](held) || (b[1](held) && c[1](held))]),
    ),
  }));
  const property = fc.property(formula, fc.subarray(names), ([text, holds], authorities) => {
    expect(expression(text).decide(principalFrom({ authorities })) === 'allow').toBe(holds(authorities));
  });
  fc.assert(property, { ...SEEDED, numRuns: 300 });
});
