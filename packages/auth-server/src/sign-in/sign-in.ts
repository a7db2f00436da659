import { invalid, invalidGrant, isThrottled, Problem } from '@keyturn/service/problem';
import type { CustomGrantRequest } from '../embedding.js';
import type { AuditEntry, SignInLog } from '../storage/audit.js';
import { auditedAsUser } from '../storage/change.js';
import type { Store } from '../storage/store.js';
import type { User } from '../users/user.js';
import type { Users } from '../users/users.js';
import type { CustomGrant } from './custom-grants/hooks.js';
import { type CustomGrantStep, methodOf } from './steps/custom-grant.js';
import type { PasswordStep } from './steps/password.js';
import type { FurtherStep, RefusalReason, SignInProgress, StepAnswers } from './steps/step.js';
import { REFUSALS } from './steps/step.js';

export interface SignInOrigin {
  address: string;
  /** The client or page through which the user signs in. */
  via: string;
  /** The custom grant that takes the place of a password. */
  grant?: string;
}

export type MissingAnswer = keyof StepAnswers;

export type SignInOutcome =
  | ({ outcome: 'accepted' } & SignInProgress)
  /** `missing` is in the order in which pages ask. */
  | ({ outcome: 'incomplete'; missing: readonly [MissingAnswer, ...MissingAnswer[]] } & SignInProgress)
  | Refusal;

type Refusal = { outcome: 'rejected'; reason: RefusalReason };
type PasswordOutcome = { outcome: 'accepted'; user: User } | Refusal;

/** For a route that takes everything in one request, and answers in OAuth's terms. */
export function requireAccepted(result: SignInOutcome, otpParameter = 'otp'): SignInProgress {
  if (result.outcome === 'rejected') throw invalidGrant(REFUSALS[result.reason]);
  if (result.outcome === 'incomplete' && result.missing.includes('newPassword'))
    throw new Problem(
      'invalid',
      'password_change_required',
      'The password is temporary; send a new one as new_password',
    );
  if (result.outcome === 'incomplete')
    throw new Problem('invalid', 'mfa_required', `A one-time code is required; send it as ${otpParameter}`);
  return { user: result.user, amr: result.amr };
}

/** The one way in for every route that signs a user in: it runs the steps in order, and logs what came of them. */
export class SignIn {
  constructor(
    private readonly store: Store,
    private readonly log: SignInLog,
    private readonly passwordStep: PasswordStep,
    private readonly customGrantStep: CustomGrantStep,
    private readonly furtherSteps: readonly FurtherStep[],
    private readonly users: Users,
  ) {}

  async begin(
    { username, password, otp, newPassword }: { username: string; password: string } & StepAnswers,
    origin: SignInOrigin,
  ): Promise<SignInOutcome> {
    const verdict = await this.checkPassword(username, password, origin);
    if (verdict.outcome === 'rejected') return verdict;
    // A one-time code is not spent on a request that must be sent again anyway.
    const answers = verdict.user.passwordIsTemporary && !newPassword ? {} : { otp, newPassword };
    return this.resume({ user: verdict.user, amr: ['pwd'] }, answers, origin);
  }

  /** The first step alone. It signs nobody in. */
  async checkPassword(typedName: string, password: string, origin: SignInOrigin): Promise<PasswordOutcome> {
    this.passwordStep.requireCheckable(typedName, password);
    // Phone keyboards add a space, and no user's name starts or ends with one.
    const { username, known } = await this.passwordStep.identify(this.store.db, typedName.trim());
    const verdict = await this.#loggingThrottle(
      known,
      origin,
      this.passwordStep.check(username, password, known, origin.address),
    );
    return verdict.outcome === 'rejected' ? this.#reject(known, origin, verdict.reason) : verdict;
  }

  async beginCustom(
    grant: CustomGrant,
    request: CustomGrantRequest,
    answers: StepAnswers,
    given: SignInOrigin,
  ): Promise<SignInOutcome> {
    const origin = { ...given, grant: grant.name };
    const verdict = await this.#loggingThrottle(
      undefined,
      origin,
      this.customGrantStep.check(grant, request, origin.address),
    );
    if (verdict.outcome === 'rejected') return this.#reject(verdict.user, origin, verdict.reason, verdict.cause);
    return this.resume({ user: verdict.user, amr: [methodOf(grant)] }, answers, origin);
  }

  /** Goes on from an incomplete sign-in. */
  async resume(
    { user, amr: passed }: SignInProgress,
    answers: StepAnswers,
    origin: SignInOrigin,
  ): Promise<SignInOutcome> {
    const amr = [...passed];
    const mustReplace = user.passwordIsTemporary && amr.includes('pwd');
    if (answers.newPassword && !mustReplace)
      throw invalid('The password is not temporary, so a sign-in cannot replace it. Use /account/password');
    const newHash = answers.newPassword && (await this.users.hashReplacement(user, answers.newPassword));
    const later = mustReplace && !newHash ? (['newPassword'] as const) : [];
    for (const step of this.furtherSteps) {
      if (amr.includes(step.method) || !step.isRequiredOf(user)) continue;
      const result = await this.#loggingThrottle(user, origin, step.check(user, answers));
      if (result === 'unanswered') return { outcome: 'incomplete', missing: [step.method, ...later], user, amr };
      if (result !== 'passed') return this.#reject(user, origin, result);
      amr.push(step.method);
    }
    if (later.length > 0) return { outcome: 'incomplete', missing: ['newPassword'], user, amr };
    const current = newHash
      ? await this.users.replaceOwnPassword(auditedAsUser(this.store, user, origin.address), user, newHash)
      : user;
    this.log.record(auditEntry('sign-in.succeeded', user, origin));
    return { outcome: 'accepted', user: current, amr: amr.length > 1 ? [...amr, 'mfa'] : amr };
  }

  #reject(user: User | undefined, origin: SignInOrigin, reason: RefusalReason, cause?: string): Refusal {
    this.log.recordFailure({
      ...auditEntry('sign-in.failed', user, origin),
      detail: { reason, grant: origin.grant, cause },
    });
    return { outcome: 'rejected', reason };
  }

  #loggingThrottle<Result>(user: User | undefined, origin: SignInOrigin, attempt: Promise<Result>): Promise<Result> {
    return attempt.catch((error: unknown) => {
      if (isThrottled(error)) this.log.recordFailure(auditEntry('sign-in.throttled', user, origin));
      throw error;
    });
  }
}

// An unknown name is left out of the log: it is often a password typed in the wrong field.
function auditEntry(event: string, user: User | undefined, { via, address, grant }: SignInOrigin): AuditEntry {
  return { event, actor: via, subject: user?.username, address, detail: grant ? { grant } : undefined };
}
