import { openParts } from '../packages/auth-server/dist/parts.js';
import { readSettings } from '../packages/auth-server/dist/settings.js';

/** Opens a site's database directly, to fill it faster than requests could. */
export async function withParts(site, work) {
  const parts = await openParts(await readSettings(site.env), { isCommand: true });
  try {
    await parts.rotator.advance({ ...parts.store, actor: 'bench' });
    await parts.memory.watcher.sync();
    return await work(parts);
  } finally {
    await parts.store.db.destroy();
  }
}
