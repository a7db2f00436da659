import type { Logger } from '@keyturn/service/logger';
import type { Store } from '../storage/store.js';
import { isoTime } from '../storage/time.js';
import type { KeyCache } from './cache.js';
import { describeKeyCallers, holdsLegacyKey, readKeyCallers } from './token-key-callers.js';

const DAY_MS = 86_400_000;
const NOTICE_DAYS = 7;

/** Logs who cannot follow the next scheduled rotation, on each of the days before it. */
export class RotationNotice {
  #checked = '';
  #logged = '';

  constructor(
    private readonly store: Store,
    private readonly keys: KeyCache,
    private readonly logger: Logger,
  ) {}

  async giveIfDue({ hasNewCallers }: { hasNewCallers: boolean }): Promise<void> {
    const { activeSinceMs, rotationMs } = this.keys.published;
    const rotatesAtMs = activeSinceMs + rotationMs;
    const daysLeft = Math.ceil((rotatesAtMs - this.store.now()) / DAY_MS);
    const day = `${rotatesAtMs} ${daysLeft}`;
    if (daysLeft > NOTICE_DAYS || daysLeft < 1 || day === this.#logged) return;
    if (day === this.#checked && !hasNewCallers) return;
    const callers = (await readKeyCallers(this.store.db)).filter((caller) => !holdsLegacyKey(caller));
    this.#checked = day;
    if (callers.length === 0) return;
    this.#logged = day;
    this.logger.warn(
      { rotatesAt: isoTime(rotatesAtMs), callers: describeKeyCallers(callers) },
      'the signing key will rotate, and APIs that read /oauth/token_key cannot follow; point them at the JWKS',
    );
  }
}
