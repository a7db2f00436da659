import { browserSignInsOf } from '../sessions/browser-sign-ins.js';
import { endSessions, signOutBrowser } from '../sessions/ending.js';
import { recentSessionsOf } from '../sessions/list.js';
import { type Device, lastUseOf } from '../sessions/session.js';
import type { AuditedStore } from '../storage/change.js';
import type { Store } from '../storage/store.js';
import type { User } from '../users/user.js';

const MAX_SESSIONS = 500;

/** A browser with all that was signed in to in it, or one session of an app that took the password itself. */
export interface SignedInDevice extends Device {
  id: string;
  clientIds: string[];
  lastUsedAtMs: number | null;
}

export const browserDeviceId = (browserId: string): string => `browser ${browserId}`;

/** The last used first. */
export async function devicesOf(store: Store, user: User): Promise<{ devices: SignedInDevice[]; hasMore: boolean }> {
  const sessions = await recentSessionsOf(store, user.id, MAX_SESSIONS);
  const signIns = await browserSignInsOf(store, user);
  const uses = [
    ...signIns.map((signIn) => ({ ...signIn, id: browserDeviceId(signIn.browserId), clientId: undefined })),
    ...sessions.slice(0, MAX_SESSIONS).map((session) => ({
      ...session,
      id: session.browserId ? browserDeviceId(session.browserId) : `session ${session.id}`,
      usedAtMs: lastUseOf(session),
    })),
  ].sort((a, b) => (b.usedAtMs ?? 0) - (a.usedAtMs ?? 0));
  const byId = new Map<string, SignedInDevice>();
  for (const { id, clientId, address, userAgent, usedAtMs } of uses) {
    const device = byId.get(id) ?? { id, clientIds: [] as string[], address, userAgent, lastUsedAtMs: usedAtMs };
    if (clientId && !device.clientIds.includes(clientId)) device.clientIds.push(clientId);
    byId.set(id, device);
  }
  return { devices: [...byId.values()], hasMore: sessions.length > MAX_SESSIONS };
}

/** Does nothing to a device that is signed out already, or is someone else's. */
export async function signOutDevice(audited: AuditedStore, { id: userId }: User, deviceId: string): Promise<void> {
  const [kind, id = ''] = deviceId.split(' ');
  if (kind === 'browser') await signOutBrowser(audited, { browserId: id, userId });
  else await endSessions(audited, { id, userId });
}

/** Such as "Firefox on Windows", or an app's HTTP library. */
export async function describeUserAgent(userAgent: string | null): Promise<string> {
  if (!userAgent) return 'Unknown device';
  const { default: Bowser } = await import('bowser');
  const { browser, os } = Bowser.parse(userAgent);
  if (!browser.name || !os.name) return userAgent.split(' ')[0]?.slice(0, 40) ?? userAgent;
  return `${browser.name.slice(0, 40)} on ${os.name}`;
}
