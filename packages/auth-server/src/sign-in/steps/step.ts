import type { User } from '../../users/user.js';

export type RefusalReason = 'bad-credentials' | 'disabled' | 'locked' | 'bad-code';

export const REFUSALS: Record<RefusalReason, string> = {
  'bad-credentials': 'Bad credentials',
  disabled: 'User is disabled',
  locked: 'User account is locked',
  'bad-code': 'The one-time code is wrong or already used',
};

/** How far a sign-in has come: who it is, and the methods (RFC 8176) by which they have proved it. */
export interface SignInProgress {
  user: User;
  amr: readonly string[];
}

/** What a user gives for the steps after the first. */
export interface StepAnswers {
  otp?: string | undefined;
  /** Replaces a temporary password. */
  newPassword?: string | undefined;
}

/** A step for a user whom the first step has identified. Checking throws when it is throttled. */
export interface FurtherStep {
  /** Its name, and what passing it adds to `amr`. */
  method: 'otp';
  isRequiredOf(user: User): boolean;
  check(user: User, answers: StepAnswers): Promise<'passed' | 'unanswered' | RefusalReason>;
}
