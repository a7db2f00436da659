import { METHODS } from 'node:http';
import { allOf, denyAll, type Rule } from '@keyturn/guard';
import { antCovers, antMatches } from './ant.js';
import { ambiguityIn, folded, type RequestPath } from './path.js';

interface Match {
  /** Undefined for every method. */
  methods: string[] | undefined;
  pattern: string[];
  foldedPattern: string[];
}

export interface PathRule extends Match {
  /** As written. */
  match: string;
  rule: Rule;
}

/** Reads `GET /products/**`, or says what is wrong with it. */
export function parseMatch(text: string): Match | string {
  const [, named = '', path = ''] = /^\s*([A-Za-z,|\s-]*?)\s*(\/.*?)\s*$/.exec(text) ?? [];
  if (!path) return 'a match is an optional method and a path that starts with /, such as GET /products/**';
  const methods = named
    .toUpperCase()
    .split(/[,|\s]+/)
    .filter(Boolean);
  const unknown = methods.find((method) => !METHODS.includes(method));
  if (unknown) return `${unknown} is not an HTTP method`;
  const pattern = path
    .replace(/\/$/, '')
    .split('/')
    .slice(1)
    .map((segment) => segment.replace(/\{\w+\}/g, '*'));
  for (const segment of pattern) {
    const flaw = /%[0-9a-f]{2}/i.test(segment) ? 'percent-encoding; write the character itself' : ambiguityIn(segment);
    if (flaw) return `the rule can never match, because its path has ${flaw}`;
    if (/[{}]|^:|.\*\*|\*\*./.test(segment))
      return `"${segment}" is not an Ant pattern; use *, ? or {name} in a segment, or ** as a whole one`;
  }
  // Most servers answer HEAD with their GET handler.
  if (methods.includes('GET')) methods.push('HEAD');
  return { methods: methods.length > 0 ? methods : undefined, pattern, foldedPattern: pattern.map(folded) };
}

/** The first rule that can never match, and the earlier one that hides it. */
export function unreachableRule(rules: readonly PathRule[]): [PathRule, PathRule] | undefined {
  for (const [index, late] of rules.entries()) {
    const covering = rules.slice(0, index).filter((early) => antCovers(early.pattern, late.pattern));
    const isTaken = (method: string): boolean => covering.some(({ methods }) => methods?.includes(method) ?? true);
    if ((late.methods ?? METHODS).every(isTaken)) return [late, covering[0] as PathRule];
  }
  return undefined;
}

/**
 * The upstream may or may not mind letter case or a trailing slash. So the path is judged in each reading, and the
 * caller must pass the first rule of every one. With no rule for the plain path, it is denied.
 */
export function ruleFor(
  rules: readonly PathRule[],
  method: string,
  { segments, hasTrailingSlash }: RequestPath,
): { match: string; rule: Rule } {
  const candidates = rules.filter(({ methods }) => methods?.includes(method) ?? true);
  const readings = hasTrailingSlash ? [segments, [...segments, '']] : [segments];
  const [plain, ...others] = readings.flatMap((reading) => {
    const foldedReading = reading.map(folded);
    return [
      candidates.find(({ pattern }) => antMatches(pattern, reading)),
      candidates.find(({ foldedPattern }) => antMatches(foldedPattern, foldedReading)),
    ];
  });
  if (!plain) return { match: 'unmatched', rule: denyAll };
  const further = new Set(others.filter((other) => other !== plain).filter((other) => other !== undefined));
  return { match: plain.match, rule: allOf(plain.rule, ...[...further].map(({ rule }) => rule)) };
}
