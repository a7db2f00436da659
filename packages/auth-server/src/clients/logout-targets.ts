import type { Database } from '@keyturn/service/database/open';
import type { Change } from '../storage/change.js';
import { enqueue } from '../storage/outbox-rows.js';
import type { Client } from './client.js';

/** A condition on `clients`, for those that have a back-channel logout URI. */
export const HAS_LOGOUT_URI = `config like '%"backchannelLogoutUri":"%'`;

/** Where the logouts go for the sessions that have this stamp of a client. */
export interface LogoutTarget {
  clientStamp: string;
  uri: string;
  registrationId: Client['registrationId'];
}

export function logoutTargetOf(client: Client | undefined): LogoutTarget | undefined {
  return client?.backchannelLogoutUri
    ? { clientStamp: client.sessionStamp, uri: client.backchannelLogoutUri, registrationId: client.registrationId }
    : undefined;
}

/** Sessions that have ended together, with no change to their rows. */
export type Ending =
  | { of: 'user'; userId: string; userStamp: string }
  | { of: 'client'; target: LogoutTarget }
  /** Those whose refresh tokens a revoked key has signed. */
  | { of: 'key'; signedFromMs: number; signedUntilMs: number; revokedAtMs: number };

/** The kinds of message. A user's sessions are found by an index, and must not wait behind a search of the table. */
export const USER_ENDING = 'user-ending';
export const BULK_ENDING = 'bulk-ending';

export async function hasLogoutTargets(db: Database): Promise<boolean> {
  return (await db('clients').whereRaw(HAS_LOGOUT_URI).first('id')) !== undefined;
}

/** A change that ends many users' sessions looks once. */
const targetsExistIn = new WeakMap<Change, Promise<boolean>>();

/** Writes one message, however many sessions have ended. After the commit, a server turns it into their logouts. */
export async function announceEnding(work: Change, ending: Ending): Promise<void> {
  if (ending.of !== 'client') {
    const targetsExist = targetsExistIn.get(work) ?? hasLogoutTargets(work.db);
    targetsExistIn.set(work, targetsExist);
    if (!(await targetsExist)) return;
  }
  await enqueue(work, [{ kind: ending.of === 'user' ? USER_ENDING : BULK_ENDING, recipient: '', payload: ending }]);
}
