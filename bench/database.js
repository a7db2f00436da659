import { openServices } from '../packages/auth-server/dist/assemble.js';
import { readSettings } from '../packages/auth-server/dist/settings.js';

/** Opens a site's database directly, to fill it faster than requests could. */
export async function withServices(site, work) {
  const services = await openServices(await readSettings(site.env), { isCommand: true });
  try {
    await services.rotator.advance({ ...services.store, actor: 'bench' });
    await services.watcher.sync();
    return await work(services);
  } finally {
    await services.store.db.destroy();
  }
}
