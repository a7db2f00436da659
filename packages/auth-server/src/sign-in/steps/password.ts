import type { Database } from '@keyturn/service/database/open';
import { invalid } from '@keyturn/service/problem';
import { MAX_PASSWORD_LENGTH } from '../../passwords/policy.js';
import type { HashQueue } from '../../passwords/queue.js';
import { nameKey } from '../../storage/name-key.js';
import { MAX_NAME_LENGTH } from '../../users/fields.js';
import { findAddressOwner, findUser } from '../../users/queries.js';
import { DATABASE_SOURCE, type User } from '../../users/user.js';
import type { AttemptLimits } from '../limits.js';
import type { SourceChain, SourceOutage, SourceVerdict } from '../source-chain.js';

/** The first step, which finds out who the user is. */
export class PasswordStep {
  constructor(
    private readonly chain: SourceChain,
    private readonly limits: AttemptLimits,
    private readonly queue: HashQueue,
    private readonly signInByEmail: boolean,
  ) {}

  /** The stored user whom this name means. An address means its owner only if it is nobody's name. */
  async identify(db: Database, name: string): Promise<{ username: string; known: User | undefined }> {
    const known = await findUser(db, name);
    const owner = !known && this.signInByEmail && name.includes('@') ? await findAddressOwner(db, name) : undefined;
    return owner?.source === DATABASE_SOURCE ? { username: owner.username, known: owner } : { username: name, known };
  }

  /** Refuses what would fail anyway, before it costs a query. */
  requireCheckable(username: string, password: string): void {
    if (username.length > MAX_NAME_LENGTH) throw invalid(`The name is longer than ${MAX_NAME_LENGTH} characters`);
    if (password.length > MAX_PASSWORD_LENGTH)
      throw invalid(`The password is longer than ${MAX_PASSWORD_LENGTH} characters`);
    this.queue.requireRoom();
  }

  /** `known` is the user of this name, if there is one. */
  async check(username: string, password: string, known: User | undefined, address: string): Promise<SourceVerdict> {
    const { chain, limits } = this;
    // Finding out whose name it is asks the directories, which a caller who is blocked must not cause.
    if (!known && chain.hasDirectories) await limits.throttle.requireOpen(limits.password(username, address));
    const route = known ? undefined : await chain.route(username);
    const countedAs = route?.countedAs ?? username;
    const verdict = await limits.throttle.attempt<SourceVerdict | SourceOutage>(
      limits.password(countedAs, address),
      async () => {
        const result = await chain.check(username, password, known, route);
        if (result.outcome === 'outage') return [result.wasRefused ? 'failure' : 'neither', result];
        if (result.outcome === 'rejected') return ['failure', result];
        // One user's right password must not clear the count of another.
        const isOwnCount = [username, result.user.username].map(nameKey).includes(nameKey(countedAs));
        return [isOwnCount ? 'success' : 'neither', result];
      },
    );
    if (verdict.outcome === 'outage') throw verdict.problem;
    return verdict;
  }
}
