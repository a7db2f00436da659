import { type Consent, deleteConsents, findConsents } from '../oauth/provider/consent-records.js';
import { browserSignInsOf } from '../sessions/browser-sign-ins.js';
import { endSessions } from '../sessions/ending.js';
import { recentSessionsOf } from '../sessions/list.js';
import { type AuditedStore, change } from '../storage/change.js';
import type { User } from '../users/user.js';
import type { AccountServices } from './services.js';

const MAX_SESSIONS = 5000;

export interface AllowedApp {
  clientId: string;
  name: string;
  scopes: string[];
}

async function consentsOf(services: AccountServices, user: User): Promise<Consent[]> {
  const signIns = await browserSignInsOf(services.store, user);
  return findConsents(
    services,
    signIns.map(({ id }) => id),
  );
}

/** The apps that had to ask, and that still have a session or could get one with no page. */
export async function allowedAppsOf(services: AccountServices, user: User): Promise<AllowedApp[]> {
  const sessions = await recentSessionsOf(services.store, user.id, MAX_SESSIONS, { inBrowsers: true });
  const apps = new Map<string, AllowedApp>();
  for (const { clientId, scopes } of [...(await consentsOf(services, user)), ...sessions]) {
    const client = services.clients.get(clientId);
    if (!client || client.firstParty) continue;
    const all = new Set([...(apps.get(clientId)?.scopes ?? []), ...scopes]);
    apps.set(clientId, { clientId, name: client.name ?? clientId, scopes: [...all] });
  }
  return [...apps.values()].sort((a, b) => a.name.localeCompare(b.name));
}

/** The app loses its sessions and unused codes, and has to ask again. False if it was not allowed. */
export async function withdrawConsent(
  services: AccountServices,
  audited: AuditedStore,
  user: User,
  clientId: string,
): Promise<boolean> {
  if (!(await allowedAppsOf(services, user)).some((app) => app.clientId === clientId)) return false;
  // In a commit of its own, and first, so that a code exchange either finds it gone or has its session found next.
  await deleteConsents(
    audited,
    (await consentsOf(services, user)).filter((consent) => consent.clientId === clientId),
  );
  await endSessions(audited, { userId: user.id, clientId });
  await change(audited, ({ audit }) => audit('user.consent-withdrawn', user.username, { clientId }));
  return true;
}
