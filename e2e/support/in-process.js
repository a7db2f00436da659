import { serve } from '../../packages/auth-server/dist/server.js';
import { readSettings } from '../../packages/auth-server/dist/settings.js';
import { setCounter } from '../../packages/auth-server/dist/storage/counters.js';

/** Runs the site's authorization server in this process, where a test can move its clock and see its services. */
export async function startWithClock(site, { demo = true, startMs = Date.now(), ...options } = {}) {
  let offsetMs = startMs - Date.now();
  const settings = await readSettings({ KEYTURN_LOG_LEVEL: 'silent', ...site.env }, demo);
  const { services, close } = await serve(settings, { now: () => Date.now() + offsetMs, ...options });
  site.scope.defer(close);
  return {
    ...services,
    /** Moves the clock on, as if the server had been running all that time. */
    async travel(ms) {
      await setCounter(services.store.db, 'aliveAtMs', services.store.now() + ms);
      offsetMs += ms;
      await services.watcher.sync();
    },
  };
}

export const [MINUTE, HOUR, DAY] = [60_000, 3_600_000, 86_400_000];
