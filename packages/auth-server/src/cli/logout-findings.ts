import { formatDuration } from '@keyturn/service/duration';
import { BULK_ENDING, hasLogoutTargets, USER_ENDING } from '../clients/logout-targets.js';
import { LOGOUT } from '../outbox/logout.js';
import { GIVE_UP_AFTER_MS } from '../outbox/outbox.js';
import { type Backlog, readBacklogs } from '../outbox/queue.js';
import type { Store } from '../storage/store.js';
import { type Finding, finding } from './finding.js';

const CHECK = 'logout';

function* troublesOf({ kind, recipient, failure, waiting, abandoned }: Backlog): Generator<Finding> {
  const warning = (detail: string, fix: string): Finding => finding(CHECK, '', ['warn', `${detail}. ${failure}`, fix]);
  if (kind !== LOGOUT) {
    yield warning('Sessions have ended, and their logouts could not be queued', 'See the log of the servers');
    return;
  }
  if (waiting > 0)
    yield warning(
      `${recipient}: ${waiting} being retried`,
      `Check that the app runs and takes logout tokens, or correct its URI: keyturn clients update ${recipient} --backchannel-logout-uri URI`,
    );
  if (abandoned > 0)
    yield warning(
      `${recipient}: ${abandoned} given up after ${formatDuration(GIVE_UP_AFTER_MS)}`,
      'Those users may still be signed in there. End their sessions in the app itself',
    );
}

/** Nothing where no client has a back-channel logout URI. */
export async function* logoutFindings(store: Store): AsyncGenerator<Finding> {
  const backlogs = (await readBacklogs(store)).filter(({ kind }) => [LOGOUT, USER_ENDING, BULK_ENDING].includes(kind));
  const failing = backlogs.filter(({ failure }) => failure !== null);
  for (const backlog of failing) yield* troublesOf(backlog);
  if (failing.length > 0 || (backlogs.length === 0 && !(await hasLogoutTargets(store.db)))) return;
  const waiting = backlogs.reduce((sum, backlog) => sum + (backlog.kind === LOGOUT ? backlog.waiting : 0), 0);
  yield finding(CHECK, `No delivery is failing${waiting > 0 ? `; ${waiting} to be sent by a running server` : ''}`);
}
