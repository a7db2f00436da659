import * as rules from './rules.js';
import * as spring from './spring-rules.js';

const MAX_DEPTH = 32;
const MAX_LENGTH = 10_000;
const WRITE_IT_IN_CODE = 'Write what an expression cannot say in code, as when((principal, request) => …)';
const CALLER_NAME = /authentication\.(?:name\b|getName\(\))/y;
const VARIABLE = /#[A-Za-z_]\w*(?![\w.(])/y;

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
    super(`${reason} at line ${lines.length}, column ${column}. ${WRITE_IT_IN_CODE}`);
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
  ['#oauth2.isOAuth', rules.authenticated],
  ['fullyAuthenticated', rules.authenticated],
  ['anonymous', spring.anonymous],
  ['isAnonymous', spring.anonymous],
  ['isUser', rules.user],
  ['#oauth2.isUser', rules.user],
  ['isClient', rules.clientItself],
  ['#oauth2.isClient', rules.clientItself],
  ['hasSecondFactor', rules.secondFactor],
  ['boundToken', rules.boundToken],
  ['hasBoundToken', rules.boundToken],
]);

const FUNCTIONS = new Map<string, (...names: string[]) => rules.Rule>([
  ['hasAllRoles', (...names) => rules.allOf(...names.map((name) => rules.role(name)))],
  ['hasAllAuthorities', (...names) => rules.allOf(...names.map((name) => rules.authority(name)))],
  ['hasIpAddress', spring.ipAddress],
]);
for (const [subject, make] of Object.entries({
  Authority: rules.authority,
  Role: rules.role,
  Scope: rules.scope,
  ScopeMatching: spring.scopeMatching,
  Client: rules.client,
})) {
  for (const prefix of subject.startsWith('Scope') ? ['', '#oauth2.'] : [''])
    FUNCTIONS.set(`${prefix}has${subject}`, make).set(`${prefix}hasAny${subject}`, make);
}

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
    if (names.length > 1 && !/hasAny|hasAll/.test(name)) {
      const plural = name.replace('has', 'hasAny');
      fail(`${name} takes one name; ${FUNCTIONS.has(plural) ? `use ${plural}` : 'join several with "or"'}`, start);
    }
    close();
    try {
      return make(...names);
    } catch (error) {
      if (error instanceof TypeError) fail(error.message, start);
      throw error;
    }
  };

  /** `authentication.name == #variable`, either way round. */
  const comparison = (): rules.Rule | undefined => {
    const left = take(VARIABLE);
    if (!left && !take(CALLER_NAME)) return undefined;
    const operator = take(/==|!=|(?:eq|ne)\b/iy) ?? fail('Expected "==" or "!="');
    if (left && !take(CALLER_NAME)) fail('Expected authentication.name');
    const variable = left ?? take(VARIABLE) ?? fail('Expected a path variable, such as #name');
    const rule = spring.nameEquals(variable.slice(1));
    return /==|eq/i.test(operator) ? rule : rules.not(rule);
  };

  const operand = (depth: number): rules.Rule => {
    if (depth > MAX_DEPTH) fail(`Nested more than ${MAX_DEPTH} deep`);
    if (take(/!|not\b/iy)) return rules.not(operand(depth + 1));
    if (!take(/\(/y)) return comparison() ?? call();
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

/** The one rule that holds when all of these do. A string is an expression. */
export function ruleFrom<Request>(...given: (rules.Rule<Request> | string)[]): rules.Rule<Request> {
  return rules.allOf(...given.map((rule) => (typeof rule === 'string' ? expression(rule) : rule)));
}
