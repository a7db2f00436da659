import { invalidGrant, isThrottled, Problem } from '@keyturn/service/problem';
import type { CustomGrantRequest } from '../embedding.js';
import type { AuditEntry, SignInLog } from '../storage/audit.js';
import type { Store } from '../storage/store.js';
import { findUser } from '../users/queries.js';
import type { User } from '../users/user.js';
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

export type SignInOutcome =
  | ({ outcome: 'accepted' } & SignInProgress)
  | ({ outcome: 'incomplete' } & SignInProgress)
  | { outcome: 'rejected'; reason: RefusalReason };

/** For a route that takes everything in one request, and answers in OAuth's terms. */
export function requireAccepted(result: SignInOutcome, otpParameter = 'otp'): SignInProgress {
  if (result.outcome === 'rejected') throw invalidGrant(REFUSALS[result.reason]);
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
  ) {}

  async begin(
    { username, password, ...answers }: { username: string; password: string } & StepAnswers,
    origin: SignInOrigin,
  ): Promise<SignInOutcome> {
    this.passwordStep.requireCheckable(username, password);
    const known = await findUser(this.store.db, username);
    const verdict = await this.#loggingThrottle(
      known,
      origin,
      this.passwordStep.check(username, password, known, origin.address),
    );
    if (verdict.outcome === 'rejected') return this.#reject(known, origin, verdict.reason);
    return this.resume({ user: verdict.user, amr: ['pwd'] }, answers, origin);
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
    for (const step of this.furtherSteps) {
      if (amr.includes(step.method) || !step.isRequiredOf(user)) continue;
      const result = await this.#loggingThrottle(user, origin, step.check(user, answers));
      if (result === 'unanswered') return { outcome: 'incomplete', user, amr };
      if (result !== 'passed') return this.#reject(user, origin, result);
      amr.push(step.method);
    }
    this.log.record(auditEntry('sign-in.succeeded', user, origin));
    return { outcome: 'accepted', user, amr: amr.length > 1 ? [...amr, 'mfa'] : amr };
  }

  #reject(user: User | undefined, origin: SignInOrigin, reason: RefusalReason, cause?: string): SignInOutcome {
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
