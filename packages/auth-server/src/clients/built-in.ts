import type { Change } from '../storage/change.js';
import { ADMIN_AUDIENCE, ADMIN_SCOPES, type ClientConfig } from './client.js';
import { applyClientPatch, findClient, insertClient } from './clients.js';
import { consoleUrl } from './uris.js';

export const CONSOLE_CLIENT = 'keyturn-console';
export const ADMIN_CLIENT = 'keyturn-admin';

/** The public clients through which administrators reach the admin API: by browser, and by password. */
export async function ensureAdminClients(work: Change, issuer: string): Promise<void> {
  const shared = {
    scopes: [ADMIN_SCOPES.read, ADMIN_SCOPES.write],
    audiences: [ADMIN_AUDIENCE],
    refreshTtlMs: 3_600_000,
    sessionTtlMs: 43_200_000,
  };
  const configs: Record<string, Partial<ClientConfig>> = {
    [CONSOLE_CLIENT]: {
      name: 'Admin console',
      grants: ['authorization_code', 'refresh_token'],
      redirectUris: [consoleUrl(issuer)],
      firstParty: true,
    },
    [ADMIN_CLIENT]: { grants: ['password'] },
  };
  for (const [id, config] of Object.entries(configs)) {
    if (!(await findClient(work.db, id))) await insertClient(work, { id, secretHash: null, ...shared, ...config });
  }
}

/** The console's address follows the issuer. */
export async function alignConsoleClient(work: Change, issuer: string): Promise<void> {
  const client = await findClient(work.db, CONSOLE_CLIENT);
  if (client && !client.redirectUris.includes(consoleUrl(issuer)))
    await applyClientPatch(work, CONSOLE_CLIENT, { redirectUris: [consoleUrl(issuer)] });
}
