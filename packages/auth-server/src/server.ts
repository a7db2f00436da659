import { listen } from '@keyturn/service/http/listen';
import type { Logger } from '@keyturn/service/logger';
import { createLogger } from '@keyturn/service/logger';
import { isLoopback } from '@keyturn/service/settings/fields';
import { startBackground } from './background.js';
import { alignConsoleClient } from './clients/built-in.js';
import { loadDemo, refuseDemoData, withDemoDefaults } from './demo.js';
import type { Server } from './embedding.js';
import { createApp } from './http/app.js';
import { createMetrics, type Metrics } from './http/metrics.js';
import { openParts, type Parts, type PartsOptions } from './parts.js';
import { PREFIX, type Settings } from './settings.js';
import { change } from './storage/change.js';
import { beat } from './storage/uptime.js';

export interface ServeOptions extends PartsOptions {
  logger?: Logger;
  /** Replaces this process's metrics with those of all workers. */
  allMetrics?: (own: Metrics) => () => Promise<string>;
}

export async function serve(given: Settings, options: ServeOptions = {}): Promise<Server & { parts: Parts }> {
  const settings = given.demo ? withDemoDefaults(given) : given;
  const logger = options.logger ?? createLogger('keyturn', settings.logLevel);
  const parts = await openParts(settings, options);
  const { store, rotator, memory, feed } = parts;
  try {
    const acting = { ...store, actor: 'server' };
    await (settings.demo ? loadDemo(parts) : refuseDemoData(store));
    await rotator.adoptSettings(acting);
    await rotator.advance(acting);
    await rotator.markPublished(store);
    await change(acting, (work) => alignConsoleClient(work, settings.issuer));
    await memory.watcher.sync();
    await beat(store);

    const metrics = createMetrics(parts);
    const metricsText = options.allMetrics?.(metrics) ?? (() => metrics.registry.metrics());
    const listener = await listen(createApp(parts, logger, metrics, metricsText).callback(), settings, PREFIX, logger);
    const stopBackground = startBackground(parts, logger);
    logger.info({ url: listener.url, issuer: settings.issuer }, 'listening');
    if (settings.demo && !isLoopback(settings.host))
      logger.warn('the demo credentials are public, and this server is not on loopback');

    const close = async (): Promise<void> => {
      const drained = listener.close();
      feed.close();
      await drained;
      await stopBackground();
      await store.db.destroy();
    };
    return { ...listener, parts, close };
  } catch (error) {
    await store.db.destroy();
    throw error;
  }
}
