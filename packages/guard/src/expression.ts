import * as rules from './rules.js';

const MAX_DEPTH = 32;
const MAX_LENGTH = 10_000;

/** A mistake in an access expression. `line` and `column` count from 1, `offset` from 0. */
export class ExpressionError extends Error {
  override readonly name = 'ExpressionError';
  readonly code = 'invalid_expression';
  readonly line: number;
  readonly column: number;

  constructor(
    readonly reason: string,
    source: string,
    readonly offset: number,
  ) {
    const lines = source.slice(0, offset).split('\n');
    const column = (lines.at(-1)?.length ?? 0) + 1;
    super(`${reason} at line ${lines.length}, column ${column}`);
    this.line = lines.length;
    this.column = column;
  }
}

const CONSTANTS = new Map<string, rules.Rule>([
  ['permitAll', rules.permitAll],
  ['denyAll', rules.denyAll],
  ['authenticated', rules.authenticated],
  ['isAuthenticated', rules.authenticated],
  ['isFullyAuthenticated', rules.authenticated],
  ['isUser', rules.user],
  ['#oauth2.isUser', rules.user],
  ['#oauth2.isClient', rules.not(rules.user)],
  ['hasSecondFactor', rules.secondFactor],
]);

const FUNCTIONS = new Map<string, (...names: string[]) => rules.Rule>();
for (const [subject, make] of Object.entries({
  Authority: rules.authority,
  Role: rules.role,
  Scope: rules.scope,
  Client: rules.client,
})) {
  FUNCTIONS.set(`has${subject}`, make).set(`hasAny${subject}`, make);
}
FUNCTIONS.set('#oauth2.hasScope', rules.scope).set('#oauth2.hasAnyScope', rules.scope);

/**
 * Parses a Spring Security access expression.
 * @example expression("hasRole('ADMIN') and #oauth2.hasScope('write')")
 */
export function expression(source: string): rules.Rule {
  let offset = 0;
  const fail = (reason: string, at = offset): never => {
    throw new ExpressionError(reason, source, at);
  };
  const take = (pattern: RegExp): string | undefined => {
    while (/\s/.test(source[offset] ?? '')) offset++;
    pattern.lastIndex = offset;
    const text = pattern.exec(source)?.[0];
    offset += text?.length ?? 0;
    return text;
  };
  const close = (): string => take(/\)/y) ?? fail('Expected ")"');

  const quotedName = (): string => {
    const text = take(/'(?:[^']|'')*'|"(?:[^"]|"")*"/y) ?? fail('Expected a name in quotes');
    if (text.length === 2) fail('A name cannot be empty', offset - 2);
    const quote = text.charAt(0);
    return text.slice(1, -1).replaceAll(quote + quote, quote);
  };

  const call = (): rules.Rule => {
    const name = take(/#?[A-Za-z][\w.]*/y) ?? fail('Expected a rule, such as hasRole(…)');
    const start = offset - name.length;
    const constant = CONSTANTS.get(name);
    if (constant) {
      if (take(/\(/y)) close();
      return constant;
    }
    const make = FUNCTIONS.get(name) ?? fail(`Unknown rule "${name}"`, start);
    if (!take(/\(/y)) fail('Expected "("');
    const names = [quotedName()];
    while (take(/,/y)) names.push(quotedName());
    if (names.length > 1 && !name.includes('hasAny')) {
      fail(`${name} takes one name; use ${name.replace('has', 'hasAny')}`, start);
    }
    close();
    return make(...names);
  };

  const operand = (depth: number): rules.Rule => {
    if (depth > MAX_DEPTH) fail(`Nested more than ${MAX_DEPTH} deep`);
    if (take(/!|not\b/iy)) return rules.not(operand(depth + 1));
    if (!take(/\(/y)) return call();
    const inner = alternatives(depth + 1);
    close();
    return inner;
  };

  const series = (separator: RegExp, item: () => rules.Rule): rules.Rule[] => {
    const items = [item()];
    while (take(separator)) items.push(item());
    return items;
  };
  const alternatives = (depth: number): rules.Rule =>
    rules.anyOf(...series(/\|\||or\b/iy, () => rules.allOf(...series(/&&|and\b/iy, () => operand(depth)))));

  if (source.length > MAX_LENGTH) fail(`Longer than ${MAX_LENGTH} characters`, MAX_LENGTH);
  const rule = alternatives(0);
  if (take(/$/y) === undefined) fail('Expected "and", "or" or the end');
  return rule;
}
