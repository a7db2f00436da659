import { isLoopback } from '@keyturn/service/settings/fields';
import { smtpOf } from '../account/mail-sender.js';
import { RESET_REQUEST } from '../account/recovery.js';
import { readBacklogs } from '../outbox/queue.js';
import type { Settings } from '../settings.js';
import type { Store } from '../storage/store.js';
import { MAIL } from '../users/mail.js';
import { type Finding, finding } from './finding.js';

const CHECK = 'mail';

function mayBeUnencrypted(mailUrl: string): boolean {
  const { protocol, hostname, port, searchParams } = new URL(mailUrl);
  return protocol === 'smtp:' && port !== '465' && !isLoopback(hostname) && searchParams.get('requireTLS') !== 'true';
}

/** Nothing where no mail is set up, and none waits. */
export async function* mailFindings(settings: Settings, store: Store | undefined): AsyncGenerator<Finding> {
  const { mailUrl } = settings;
  if (mailUrl) {
    const failure = await smtpOf(settings)?.probe();
    yield finding(
      CHECK,
      'The mail server answers; no mail was sent to try it',
      failure
        ? [
            'warn',
            failure,
            'Check that it runs; the scheme, port and password in mailUrl; and NODE_EXTRA_CA_CERTS for a private CA. Mail waits until then',
          ]
        : mayBeUnencrypted(mailUrl) && [
            'warn',
            'Links go to the mail server unencrypted whenever it seems to offer no TLS',
            'Use smtps://, or add ?requireTLS=true to mailUrl',
          ],
    );
  }
  for (const { kind, failure, waiting, abandoned } of store ? await readBacklogs(store) : []) {
    if (failure === null || (kind !== MAIL && kind !== RESET_REQUEST)) continue;
    yield finding(CHECK, '', [
      'warn',
      `${waiting} being retried, ${abandoned} given up. ${failure}`,
      waiting > 0
        ? 'See the mail server’s own log, and check mailUrl and mailFrom on every server'
        : 'Correct the user’s address, and send the link again',
    ]);
  }
}
