import type { Vault } from '../../keys/vault.js';
import type { Store } from '../../storage/store.js';
import { spendCode } from '../../users/second-factor.js';
import type { AttemptLimits } from '../limits.js';
import type { FurtherStep } from './step.js';

/** A code from an authenticator app, or a recovery code. */
export function oneTimeCodeStep(store: Store, vault: Vault, limits: AttemptLimits): FurtherStep {
  return {
    method: 'otp',
    isRequiredOf: (user) => user.totpSecret !== null,
    async check(user, { otp }) {
      if (!otp) return 'unanswered';
      return limits.throttle.attempt<'passed' | 'bad-code'>(limits.code(user), async () =>
        (await spendCode(store, vault, user, otp)) ? ['success', 'passed'] : ['failure', 'bad-code'],
      );
    },
  };
}
