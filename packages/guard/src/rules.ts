import type { Principal } from './principal.js';

export type Verdict = 'allow' | 'insufficient_scope' | 'access_denied';

/** Who may call a route. `Request` is what a `when` predicate gets: the Koa context, or whatever you pass. */
export interface Rule<Request = unknown> {
  /** The rule in Spring's notation. */
  readonly text: string;
  /** True when no credentials are needed. Every other rule needs them, `not(…)` included. */
  readonly isPublic: boolean;
  readonly decide: (principal: Principal, request: Request) => Verdict | Promise<Verdict>;
}

function simple(text: string, holds: (principal: Principal) => boolean, refusal: Verdict = 'access_denied'): Rule {
  return { text, isPublic: false, decide: (principal) => (holds(principal) ? 'allow' : refusal) };
}

function anyIn(subject: string, names: string[], held: (principal: Principal) => readonly string[], refusal?: Verdict) {
  if (names.length === 0 || names.some((name) => typeof name !== 'string' || name === '')) {
    throw new TypeError(`A ${subject.toLowerCase()} rule needs one or more names, none of them empty`);
  }
  const text = `has${names.length > 1 ? 'Any' : ''}${subject}(${names.map((name) => `'${name.replaceAll("'", "''")}'`).join(', ')})`;
  return simple(text, (principal) => names.some((name) => held(principal).includes(name)), refusal);
}

/** Anyone, with or without credentials. */
export const permitAll: Rule = { text: 'permitAll', isPublic: true, decide: () => 'allow' };
export const denyAll: Rule = simple('denyAll', () => false);
/** Any valid token, a user's or a client's. */
export const authenticated: Rule = simple('isAuthenticated()', () => true);
/** A user's token, not a client's own. */
export const user: Rule = simple('isUser()', (principal) => principal.username !== undefined);
/** The user gave a second factor at sign-in. */
export const secondFactor: Rule = simple('hasSecondFactor()', (principal) => principal.amr.includes('mfa'));

/** Any one of these scopes. To need two, write `allOf(scope('a'), scope('b'))`. */
export function scope(...names: string[]): Rule {
  return anyIn('Scope', names, (principal) => principal.scopes, 'insufficient_scope');
}

/** Any one of these authorities. */
export function authority(...names: string[]): Rule {
  return anyIn('Authority', names, (principal) => principal.authorities);
}

/** Any one of these roles: `role('ADMIN')` is `authority('ROLE_ADMIN')`. */
export function role(...names: string[]): Rule {
  return authority(...names.map((name) => (name === '' || name.startsWith('ROLE_') ? name : `ROLE_${name}`)));
}

/** A token issued to any one of these clients. */
export function client(...ids: string[]): Rule {
  return anyIn('Client', ids, (principal) => (principal.clientId === undefined ? [] : [principal.clientId]));
}

/** Your own check, such as ownership. Only `true` allows; if it throws, the whole request is denied. */
export function when<Request = unknown>(
  predicate: (principal: Principal, request: Request) => boolean | Promise<boolean>,
  name = predicate.name || 'predicate',
): Rule<Request> {
  return {
    text: `when(${name})`,
    isPublic: false,
    decide: async (principal, request) => ((await predicate(principal, request)) === true ? 'allow' : 'access_denied'),
  };
}

/** Asks the rules in order until one settles the matter, with no promise unless a rule makes one. */
function combine<Request>(word: 'and' | 'or', rules: Rule<Request>[]): Rule<Request> {
  const [first] = rules;
  if (!first) throw new TypeError('Name at least one rule; a public route says permitAll');
  if (rules.length === 1) return first;
  const settles = (verdict: Verdict): boolean => (verdict === 'allow') === (word === 'or');
  const from = (start: number, principal: Principal, request: Request): Verdict | Promise<Verdict> => {
    let verdict: Verdict | Promise<Verdict> = 'access_denied';
    for (let index = start; index < rules.length; index++) {
      verdict = (rules[index] as Rule<Request>).decide(principal, request);
      if (typeof verdict !== 'string') {
        const isLast = index === rules.length - 1;
        return verdict.then((late) => (isLast || settles(late) ? late : from(index + 1, principal, request)));
      }
      if (settles(verdict)) break;
    }
    return verdict;
  };
  return {
    text: `(${rules.map((rule) => rule.text).join(` ${word} `)})`,
    isPublic: word === 'and' ? rules.every((rule) => rule.isPublic) : rules.some((rule) => rule.isPublic),
    decide: (principal, request) => from(0, principal, request),
  };
}

export function allOf<Request = unknown>(...rules: Rule<Request>[]): Rule<Request> {
  return combine('and', rules);
}

export function anyOf<Request = unknown>(...rules: Rule<Request>[]): Rule<Request> {
  return combine('or', rules);
}

/** A valid token that the rule does not allow. A caller cannot pass it by leaving the token off. */
export function not<Request = unknown>(rule: Rule<Request>): Rule<Request> {
  const flip = (verdict: Verdict): Verdict => (verdict === 'allow' ? 'access_denied' : 'allow');
  return {
    text: `not ${rule.text}`,
    isPublic: false,
    decide(principal, request) {
      const verdict = rule.decide(principal, request);
      return typeof verdict === 'string' ? flip(verdict) : verdict.then(flip);
    },
  };
}
