import { nestedClaim } from './claims.js';
import { kindOf, type Principal } from './principal.js';

export type Verdict = 'allow' | 'insufficient_scope' | 'access_denied' | 'invalid_token';

type Decide<Request> = (principal: Principal, request: Request) => Verdict | Promise<Verdict>;

/** Who may call a route. `Request` is what a `when` predicate gets: the framework's own, or whatever you pass. */
export interface Rule<Request = unknown> {
  /** The rule in Spring's notation. */
  readonly text: string;
  /** True when anyone passes, so that credentials are not even read. */
  readonly isPublic: boolean;
  readonly decide: Decide<Request>;
  /** Whether this request passes with no credentials. Default: it does not. */
  readonly allowsAnonymous?: (request: Request) => boolean;
  /** The path variables that the rule reads. */
  readonly variables?: readonly string[];
  /** A caller with no credentials is told of the DPoP scheme too. */
  readonly asksForDpop?: boolean;
}

/**
 * What `not` decides by, where a caller may pass neither a rule nor its opposite. Kept by function, so that it does not
 * follow a rule that is copied with another `decide`.
 */
const opposites = new WeakMap<object, unknown>();

function withOpposite<Request>(decide: Decide<Request>, decideOpposite: Decide<Request>): Decide<Request> {
  opposites.set(decide, decideOpposite);
  return decide;
}

const allowIf = (holds: boolean, refusal: Verdict = 'access_denied'): Verdict => (holds ? 'allow' : refusal);

export function simple(text: string, holds: (principal: Principal) => boolean, refusal?: Verdict): Rule {
  return { text, isPublic: false, decide: (principal) => allowIf(holds(principal), refusal) };
}

/** A rule whose question may have no answer. Then neither it nor its opposite allows. */
export function answerable(text: string, ask: (principal: Principal, request: unknown) => boolean | undefined): Rule {
  return {
    text,
    isPublic: false,
    decide: withOpposite(
      (principal, request) => allowIf(ask(principal, request) === true),
      (principal, request) => allowIf(ask(principal, request) === false),
    ),
  };
}

/** `hasRole('A')` or `hasAnyRole('A', 'B')`. It refuses a list that would make an empty rule. */
export function callText(subject: string, names: readonly string[]): string {
  if (names.length === 0 || names.some((name) => typeof name !== 'string' || name === '')) {
    throw new TypeError(`A ${subject.toLowerCase()} rule needs one or more names, none of them empty`);
  }
  const quoted = names.map((name) => `'${name.replaceAll("'", "''")}'`);
  return `has${names.length > 1 ? 'Any' : ''}${subject}(${quoted.join(', ')})`;
}

function ofKind(text: string, wanted: 'user' | 'client'): Rule {
  return answerable(text, (principal) => (kindOf(principal) === 'unknown' ? undefined : kindOf(principal) === wanted));
}

/** Anyone, with or without credentials. */
export const permitAll: Rule = { text: 'permitAll', isPublic: true, decide: () => 'allow' };
export const denyAll: Rule = simple('denyAll', () => false);
/** Any valid token, a user's or a client's. */
export const authenticated: Rule = simple('isAuthenticated()', () => true);
/** A user's token. One whose kind cannot be told passes neither this nor `not(user)`. */
export const user: Rule = ofKind('isUser()', 'user');
/** A client's own token, as from the client credentials grant. */
export const clientItself: Rule = ofKind('isClient()', 'client');
/** The user gave a second factor at sign-in. */
export const secondFactor: Rule = simple('hasSecondFactor()', (principal) => principal.amr.includes('mfa'));
/** A token that is bound to a key. The guard lets one get as far as a rule only with its DPoP proof. */
export const boundToken: Rule = {
  ...simple('hasBoundToken()', ({ claims }) => nestedClaim(claims, 'cnf', 'jkt') !== undefined, 'invalid_token'),
  asksForDpop: true,
};

/** Any one of these scopes. To need two, write `allOf(scope('a'), scope('b'))`. */
export function scope(...names: string[]): Rule {
  const holds = ({ scopes }: Principal): boolean => names.some((name) => scopes.includes(name));
  return simple(callText('Scope', names), holds, 'insufficient_scope');
}

/** Any one of these authorities. As in Spring, the scope `read` counts as the authority `SCOPE_read`. */
export function authority(...names: string[]): Rule {
  const text = callText('Authority', names);
  const scopeNames = names.filter((name) => name.startsWith('SCOPE_')).map((name) => name.slice('SCOPE_'.length));
  const holds = ({ authorities, scopes }: Principal): boolean =>
    names.some((name) => authorities.includes(name)) || scopeNames.some((name) => scopes.includes(name));
  return simple(text, holds, scopeNames.length === names.length ? 'insufficient_scope' : 'access_denied');
}

/** Any one of these roles: `role('ADMIN')` is `authority('ROLE_ADMIN')`. */
export function role(...names: string[]): Rule {
  return authority(...names.map((name) => (name === '' || name.startsWith('ROLE_') ? name : `ROLE_${name}`)));
}

/** A token issued to any one of these clients, for a user or for itself. */
export function client(...ids: string[]): Rule {
  return simple(callText('Client', ids), ({ clientId }) => clientId !== undefined && ids.includes(clientId));
}

/** Your own check, such as ownership. Only `true` allows; if it throws, the whole request is denied. */
export function when<Request = unknown>(
  predicate: (principal: Principal, request: Request) => boolean | Promise<boolean>,
  name = predicate.name || 'predicate',
): Rule<Request> {
  return {
    text: `when(${name})`,
    isPublic: false,
    decide: async (principal, request) => allowIf((await predicate(principal, request)) === true),
  };
}

function andThen(
  verdict: Verdict | Promise<Verdict>,
  next: (verdict: Verdict) => Verdict | Promise<Verdict>,
): Verdict | Promise<Verdict> {
  return typeof verdict === 'string' ? next(verdict) : verdict.then(next);
}

function opposite<Request>(rule: Rule<Request>): Decide<Request> {
  return (
    (opposites.get(rule.decide) as Decide<Request> | undefined) ??
    ((principal, request) => andThen(rule.decide(principal, request), (verdict) => allowIf(verdict !== 'allow')))
  );
}

/** Asks in order, until one settles the matter. */
function inTurn<Request>(needsAll: boolean, decisions: Decide<Request>[]): Decide<Request> {
  return decisions.reduceRight(
    (rest, first) => (principal, request) =>
      andThen(first(principal, request), (verdict) =>
        (verdict === 'allow') === needsAll ? rest(principal, request) : verdict,
      ),
  );
}

function combine<Request>(word: 'and' | 'or', rules: Rule<Request>[]): Rule<Request> {
  const [first] = rules;
  if (!first) throw new TypeError('Name at least one rule; a public route says permitAll');
  if (rules.length === 1) return first;
  const needsAll = word === 'and';
  const holds = (test: (rule: Rule<Request>) => boolean): boolean => (needsAll ? rules.every(test) : rules.some(test));
  return {
    text: `(${rules.map((rule) => rule.text).join(` ${word} `)})`,
    isPublic: holds((rule) => rule.isPublic),
    // De Morgan: "not (a and b)" is "not a or not b".
    decide: withOpposite(
      inTurn(
        needsAll,
        rules.map((rule) => rule.decide.bind(rule)),
      ),
      inTurn(!needsAll, rules.map(opposite)),
    ),
    allowsAnonymous: rules.some((rule) => rule.allowsAnonymous)
      ? (request) => holds((rule) => rule.isPublic || rule.allowsAnonymous?.(request) === true)
      : undefined,
    variables: rules.flatMap((rule) => rule.variables ?? []),
    asksForDpop: rules.some((rule) => rule.asksForDpop),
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
  return {
    text: `not ${rule.text}`,
    isPublic: false,
    decide: withOpposite(opposite(rule).bind(rule), rule.decide.bind(rule)),
    variables: rule.variables,
  };
}
