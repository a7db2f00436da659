import type { Change } from '../storage/change.js';
import { ADMIN_AUDIENCE, ADMIN_SCOPES, type Client, type ClientConfig } from './client.js';
import { applyClientPatch, findClient, insertClient, newClient } from './clients.js';
import { CONSOLE_CLIENT, consoleUrl } from './uris.js';

export const ADMIN_CLIENT = 'keyturn-admin';

/** The public clients through which administrators reach the admin API: by browser, and by password. */
export function adminClients(issuer: string): Client[] {
  const shared = {
    secretHash: null,
    scopes: [ADMIN_SCOPES.read, ADMIN_SCOPES.write],
    audiences: [ADMIN_AUDIENCE],
    refreshTtlMs: 3_600_000,
    sessionTtlMs: 43_200_000,
  };
  return [
    newClient({
      ...shared,
      id: CONSOLE_CLIENT,
      name: 'Admin console',
      grants: ['authorization_code', 'refresh_token'],
      redirectUris: [consoleUrl(issuer)],
      firstParty: true,
    }),
    newClient({ ...shared, id: ADMIN_CLIENT, grants: ['password'] }),
  ];
}

export async function ensureAdminClients(work: Change, issuer: string): Promise<void> {
  for (const client of adminClients(issuer))
    if (!(await findClient(work.db, client.id))) await insertClient(work, client);
}

/** Whether an administrator can sign in to the console through this client, and change things there. */
export const opensConsole = (client: ClientConfig | undefined, issuer: string): boolean =>
  client?.enabled === true &&
  client.grants.includes('authorization_code') &&
  client.scopes.includes(ADMIN_SCOPES.write) &&
  client.redirectUris.includes(consoleUrl(issuer));

/** The console's address follows the issuer. */
export async function alignConsoleClient(work: Change, issuer: string): Promise<void> {
  const client = await findClient(work.db, CONSOLE_CLIENT);
  if (client && !client.redirectUris.includes(consoleUrl(issuer)))
    await applyClientPatch(work, CONSOLE_CLIENT, { redirectUris: [consoleUrl(issuer)] });
}
