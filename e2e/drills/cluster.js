import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { send } from '../support/http.js';
import { freePort, ROOT } from '../support/processes.js';
import { program } from '../support/programs.js';
import { Site } from '../support/site.js';

/** Two authorization servers behind haproxy, set up as in deploy/haproxy.cfg, and a resource server. */
export async function startCluster(scope, { postgres, env, serverEnv } = {}) {
  const quiet = { KEYTURN_LOG_LEVEL: 'error', KEYTURN_API_LOG_LEVEL: 'error', KEYTURN_TRUSTED_PROXIES: '127.0.0.1' };
  const site = await Site.create(scope, { postgres, env: { ...quiet, ...env } });
  const ports = [await freePort(), await freePort()];
  const servers = [];
  const start = async (index) => {
    servers[index] = await site.startPeer({ env: { KEYTURN_PORT: `${ports[index]}`, ...serverEnv?.(site) } });
  };
  await Promise.all([start(0), start(1)]);
  const config = readFileSync(join(ROOT, 'deploy/haproxy.cfg'), 'utf8').replace(
    /:900(\d)/g,
    (_, index) => `:${[site.env.KEYTURN_PORT, ...ports][index]}`,
  );
  const haproxy = scope.launch(program('haproxy'), ['-db', '-n', '1000', '-f', site.write('haproxy.cfg', config)]);
  await haproxy.ready(() => send(`${site.url}/ready`).catch(() => false));
  await site.startApi();
  return { site, servers, start };
}
