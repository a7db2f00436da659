import { formatDuration } from '@keyturn/service/duration';
import { isoTime } from '../storage/time.js';
import type { Client, ClientConfig } from './client.js';

/** The fields that an operator sets, as they are named outside. */
export type ConfigView = Omit<ClientConfig, `${string}Ms`> & Record<'accessTtl' | 'refreshTtl' | 'sessionTtl', string>;

export interface ClientView extends ConfigView, Pick<Client, 'id' | 'owner'> {
  public: boolean;
  secretRotatedAt: string | null;
  oldSecrets: Record<'validUntil' | 'lastUsedAt' | 'lastUsedFrom', string | null>[];
}

export function configView({ accessTtlMs, refreshTtlMs, sessionTtlMs, ...config }: ClientConfig): ConfigView {
  return {
    ...config,
    accessTtl: formatDuration(accessTtlMs),
    refreshTtl: formatDuration(refreshTtlMs),
    sessionTtl: formatDuration(sessionTtlMs),
  };
}

export function clientView(client: Client): ClientView {
  const {
    id,
    secretHash,
    tokenStamp,
    sessionStamp,
    sessionsEndedAtMs,
    registrationId,
    demo,
    owner,
    secretRotatedAtMs,
    oldSecrets,
    ...config
  } = client;
  return {
    id,
    public: secretHash === null,
    ...configView(config),
    owner,
    secretRotatedAt: isoTime(secretRotatedAtMs),
    oldSecrets: oldSecrets.map(({ validUntilMs, lastUsedAtMs, lastUsedFrom }) => ({
      validUntil: isoTime(validUntilMs),
      lastUsedAt: isoTime(lastUsedAtMs),
      lastUsedFrom,
    })),
  };
}
