import { serve } from '../../packages/auth-server/dist/server.js';
import { readSettings } from '../../packages/auth-server/dist/settings.js';

/** Runs the site's authorization server in this process, where a test can move its clock and see its parts. */
export async function startWithClock(site, { demo = true, startMs = Date.now(), ...options } = {}) {
  let offsetMs = startMs - Date.now();
  const settings = await readSettings({ KEYTURN_LOG_LEVEL: 'silent', ...site.env }, demo);
  const { parts, close } = await serve(settings, { now: () => Date.now() + offsetMs, ...options });
  site.scope.defer(close);
  return {
    ...parts,
    /** A jump of more than a second looks like an outage to the server; `stepMs` avoids that. */
    async travel(ms, stepMs = ms) {
      for (let left = ms; left > 0; left -= stepMs) {
        offsetMs += Math.min(left, stepMs);
        await parts.memory.watcher.sync();
      }
    },
  };
}

export const [MINUTE, HOUR, DAY] = [60_000, 3_600_000, 86_400_000];
