import { serve } from '../../packages/auth-server/dist/server.js';
import { readSettings } from '../../packages/auth-server/dist/settings.js';
import { setCounter } from '../../packages/auth-server/dist/storage/store.js';

/** Runs the site's authorization server in this process, where a test can move its clock and see its parts. */
export async function startWithClock(site, { demo = true, startMs = Date.now(), ...options } = {}) {
  let offsetMs = startMs - Date.now();
  const settings = await readSettings({ KEYTURN_LOG_LEVEL: 'silent', ...site.env }, demo);
  const { parts, close } = await serve(settings, { now: () => Date.now() + offsetMs, ...options });
  site.scope.defer(close);
  return {
    ...parts,
    /** Moves the clock on, as if the server had been running all that time. */
    async travel(ms) {
      await setCounter(parts.store.db, 'aliveAtMs', parts.store.now() + ms);
      offsetMs += ms;
      await parts.memory.watcher.sync();
    },
  };
}

export const [MINUTE, HOUR, DAY] = [60_000, 3_600_000, 86_400_000];
