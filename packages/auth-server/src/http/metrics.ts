import { gauge, httpMetrics } from '@keyturn/service/metrics';
import { Counter, Registry } from 'prom-client';
import { LOGOUT } from '../outbox/logout.js';
import { MAIL } from '../users/mail.js';
import type { Services } from './services.js';

const MAX_CLIENT_LABELS = 200;

export interface Metrics {
  registry: Registry;
  observe(route: string, status: number, seconds: number): void;
  /** `type` and `result` must come from fixed sets, and `clientId` be a real client's or empty. */
  grant(clientId: string, type: string, result: string): void;
}

/** Gives the first clients that it meets a label each, and the rest one together. */
function clientLabels(): (clientId: string) => string {
  const labelled = new Set<string>();
  return (clientId) => {
    if (labelled.size < MAX_CLIENT_LABELS) labelled.add(clientId);
    return labelled.has(clientId) ? clientId : '(other)';
  };
}

export function createMetrics({ store, watcher, keys, passwords, feed, activity, outbox }: Services): Metrics {
  const registry = new Registry();
  const registers = [registry];
  const grants = new Counter({
    name: 'keyturn_grants_total',
    help: 'Token requests, by grant type and result',
    labelNames: ['type', 'result'],
    registers,
  });
  const byClient = new Counter({
    name: 'keyturn_password_grants_total',
    help: 'Password grants given, by client',
    labelNames: ['client'],
    registers,
  });
  const logouts = new Counter({
    name: 'keyturn_logout_deliveries_total',
    help: 'Attempts to send a logout token, by client and result',
    labelNames: ['client', 'result'],
    registers,
  });
  const mails = new Counter({
    name: 'keyturn_mail_deliveries_total',
    help: 'Attempts to send a mail, by result',
    labelNames: ['result'],
    registers,
  });
  // So that an alert sees the first failure as an increase.
  for (const result of ['delivered', 'failed', 'abandoned']) mails.inc({ result }, 0);
  const [passwordLabelOf, logoutLabelOf] = [clientLabels(), clientLabels()];
  outbox.onAttempt(({ kind, recipient }, result) => {
    if (kind === LOGOUT) logouts.inc({ client: logoutLabelOf(recipient), result });
    if (kind === MAIL) mails.inc({ result });
  });
  gauge(registry, 'keyturn_hash_queue_depth', 'Password hashes running or waiting', () => passwords.queue.depth, 'sum');
  gauge(
    registry,
    'keyturn_key_age_seconds',
    'How long the active key has signed',
    () => (store.now() - keys.published.activeSinceMs) / 1000,
  );
  gauge(
    registry,
    'keyturn_key_rotation_seconds',
    'How long a key is meant to sign',
    () => keys.published.rotationMs / 1000,
  );
  gauge(
    registry,
    'keyturn_database_staleness_seconds',
    'Since this server last read the database',
    () => watcher.staleMs / 1000,
  );
  gauge(
    registry,
    'keyturn_clock_error_seconds',
    'By how much this server can tell that its clock is wrong',
    () => Math.abs(store.clock.trouble?.errorMs ?? 0) / 1000,
  );
  gauge(registry, 'keyturn_feed_waiting', 'Guards waiting on the revocation feed', () => feed.waiting, 'sum');
  return {
    registry,
    observe: httpMetrics(registry),
    grant(clientId, type, result) {
      grants.inc({ type, result });
      activity.count(clientId, type, result === 'granted' ? 'granted' : 'refused');
      if (type === 'password' && result === 'granted') byClient.inc({ client: passwordLabelOf(clientId) });
    },
  };
}
