import { invalid, isThrottled } from '@keyturn/service/problem';
import type { Vault } from '../keys/vault.js';
import { MAX_PASSWORD_LENGTH } from '../passwords/policy.js';
import type { HashQueue } from '../passwords/queue.js';
import type { AuditEntry, SignInLog } from '../storage/audit.js';
import type { Store } from '../storage/store.js';
import { MAX_NAME_LENGTH } from '../users/fields.js';
import { findUser } from '../users/queries.js';
import { spendCode } from '../users/second-factor.js';
import type { User } from '../users/user.js';
import type { AttemptLimits } from './limits.js';
import type { SourceChain, SourceOutage, SourceVerdict } from './source-chain.js';

export interface SignInOrigin {
  address: string;
  /** The client or page through which the user signs in. */
  via: string;
}

export interface SignedIn {
  outcome: 'accepted';
  user: User;
  amr: readonly string[];
}

export type RefusalReason = 'bad-credentials' | 'disabled' | 'locked' | 'bad-code' | 'code-needed';

export type SignInOutcome =
  | SignedIn
  | { outcome: 'rejected'; reason: Exclude<RefusalReason, 'code-needed'> }
  | { outcome: 'rejected'; reason: 'code-needed'; user: User };

export const REFUSALS: Record<RefusalReason, string> = {
  'bad-credentials': 'Bad credentials',
  disabled: 'User is disabled',
  locked: 'User account is locked',
  'bad-code': 'The one-time code is wrong or already used',
  'code-needed': 'A one-time code is required; send it as otp',
};

interface SignInServices {
  store: Store;
  vault: Vault;
  chain: SourceChain;
  limits: AttemptLimits;
  queue: HashQueue;
  log: SignInLog;
}

/** The one way in for every route that takes a password: throttle, chain, second factor, audit. */
export class SignIn {
  constructor(private readonly services: SignInServices) {}

  async withPassword(
    username: string,
    password: string,
    code: string | undefined,
    origin: SignInOrigin,
  ): Promise<SignInOutcome> {
    const { store, chain, limits, queue } = this.services;
    if (username.length > MAX_NAME_LENGTH) throw invalid(`The name is longer than ${MAX_NAME_LENGTH} characters`);
    if (password.length > MAX_PASSWORD_LENGTH)
      throw invalid(`The password is longer than ${MAX_PASSWORD_LENGTH} characters`);
    queue.requireRoom();
    const known = await findUser(store.db, username);
    const checked = await this.#noting(known, origin, () =>
      limits.throttle.attempt<SourceVerdict | SourceOutage>(limits.password(username, origin.address), async () => {
        const result = await chain.check(username, password, known);
        if (result.outcome === 'outage') return [result.wasRefused ? 'failure' : 'neither', result];
        return [result.outcome === 'accepted' ? 'success' : 'failure', result];
      }),
    );
    if (checked.outcome === 'outage') throw checked.problem;
    if (checked.outcome === 'rejected') return this.#logged(known, origin, checked);
    const { user } = checked;
    if (!user.totpSecret) return this.#logged(user, origin, { outcome: 'accepted', user, amr: ['pwd'] });
    return code ? this.withCode(user, code, origin) : { outcome: 'rejected', reason: 'code-needed', user };
  }

  /** The second step, for a user whose password has been checked. */
  async withCode(user: User, code: string, origin: SignInOrigin): Promise<SignInOutcome> {
    const { store, vault, limits } = this.services;
    const isRight = await this.#noting(user, origin, () =>
      limits.throttle.attempt(limits.code(user), async () =>
        (await spendCode(store, vault, user, code)) ? ['success', true] : ['failure', false],
      ),
    );
    return this.#logged(
      user,
      origin,
      isRight ? { outcome: 'accepted', user, amr: ['pwd', 'otp', 'mfa'] } : { outcome: 'rejected', reason: 'bad-code' },
    );
  }

  // An unknown name is left out of the log: it is often a password typed in the wrong field.
  #entry(event: string, user: User | undefined, { via, address }: SignInOrigin): AuditEntry {
    return { event, actor: via, subject: user?.username, address };
  }

  #logged(user: User | undefined, origin: SignInOrigin, result: SignInOutcome): SignInOutcome {
    const { log } = this.services;
    if (result.outcome === 'accepted') log.record(this.#entry('sign-in.succeeded', user, origin));
    else log.recordFailure({ ...this.#entry('sign-in.failed', user, origin), detail: { reason: result.reason } });
    return result;
  }

  async #noting<Result>(user: User | undefined, origin: SignInOrigin, attempt: () => Promise<Result>): Promise<Result> {
    try {
      return await attempt();
    } catch (error) {
      if (isThrottled(error)) this.services.log.recordFailure(this.#entry('sign-in.throttled', user, origin));
      throw error;
    }
  }
}
