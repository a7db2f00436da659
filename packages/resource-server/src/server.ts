import { join } from 'node:path';
import type { Guard } from '@keyturn/guard';
import { protect } from '@keyturn/guard/koa';
import type { Database } from '@keyturn/service/database/open';
import { edge } from '@keyturn/service/http/edge';
import type { HttpError } from '@keyturn/service/http/errors';
import { type Listener, listen } from '@keyturn/service/http/listen';
import { routerFor } from '@keyturn/service/http/routes';
import { createLogger, type Logger } from '@keyturn/service/logger';
import { gauge, httpMetrics } from '@keyturn/service/metrics';
import { unavailable } from '@keyturn/service/problem';
import Koa from 'koa';
import { Registry } from 'prom-client';
import { AuthClient } from './auth-client.js';
import { authenticatorFor, DEVELOPER, guardFor } from './credentials/authenticator.js';
import { usesBasic } from './credentials/basic.js';
import { metadataPointer } from './metadata.js';
import { proxyListener } from './proxy/listener.js';
import { LongConnections } from './proxy/long-connections.js';
import { declareRoutes } from './routes.js';
import { SCHEMA } from './sample/schema.js';
import { PREFIX, type Settings } from './settings.js';

/** Beside the token. A DPoP proof is among them. */
const OTHER_HEADER_BYTES = 8192;

interface Resources {
  guard: Guard | undefined;
  db: Database | undefined;
  longConnections: LongConnections;
}

function createApp(settings: Settings, logger: Logger, { guard, db, longConnections }: Resources): Koa {
  const auth = new AuthClient(settings);
  const authenticator = guard ? authenticatorFor(settings, guard, auth) : DEVELOPER;
  const registry = new Registry();
  const own = (): ReturnType<Guard['status']>[number] | undefined => guard?.status()[0];
  gauge(
    registry,
    'keyturn_feed_staleness_seconds',
    'Since the issuer last answered, or since the start',
    () => own()?.staleSeconds ?? process.uptime(),
  );
  gauge(registry, 'keyturn_revocations', 'Revocations held in memory', () => own()?.revocations ?? 0);

  const { routes, proxy } = declareRoutes(settings, {
    auth,
    authenticator,
    longConnections,
    database: () => db as Database,
    metricsText: () => registry.metrics(),
    async checkReady() {
      await Promise.all([db?.raw('select 1'), guard?.ready()]);
      if (guard?.status().some(({ ready }) => !ready)) throw unavailable('An issuer has been unreachable for too long');
    },
  });

  const pointToMetadata = metadataPointer(settings);
  const answer = (ctx: Koa.Context, { code, message, status }: HttpError): void => {
    if (status === 401) pointToMetadata(ctx);
    if (code === 'unauthorized' && settings.modes.includes('basic')) {
      const basic = `Basic realm="${authenticator.realm.replace(/[^\w .:/-]/g, '')}", charset="UTF-8"`;
      // Beside Bearer it is offered only to those who tried it, or browsers would put up their sign-in box.
      if (!settings.modes.includes('bearer')) ctx.set('WWW-Authenticate', basic);
      else if (usesBasic(ctx) || !ctx.get('sec-fetch-site')) ctx.append('WWW-Authenticate', basic);
    }
    ctx.body = {
      error: code,
      error_description: message,
      status,
      timestamp: new Date().toISOString(),
      path: ctx.originalUrl.split('?')[0],
    };
  };
  const router = routerFor(routes);
  const app = new Koa();
  app.on('error', (err) => logger.debug({ err }, 'connection failed'));
  protect(app, authenticator);
  app
    .use(edge({ settings, logger, answer, observe: httpMetrics(registry) }))
    .use(router.routes())
    .use(proxy ?? router.allowedMethods());
  return app;
}

export async function serve(
  settings: Settings,
  logger = createLogger('keyturn-api', settings.logLevel),
): Promise<Listener> {
  const isUnchecked = settings.modes.includes('none');
  const guard = isUnchecked ? undefined : guardFor(settings, logger);
  const longConnections = new LongConnections(guard);
  let db: Database | undefined;
  const release = async (): Promise<void> => {
    guard?.close();
    await db?.destroy();
  };
  try {
    if (!settings.rules) {
      // Only the sample API has a database, so a gateway does not load the code for one.
      const { openMigrated } = await import('@keyturn/service/database/migrate');
      const { databaseUrl: url, databaseSchema: schema, dataDir } = settings;
      db = await openMigrated({ url, schema, file: join(dataDir, 'api.db') }, SCHEMA);
    }
    const app = createApp(settings, logger, { guard, db, longConnections });
    const listener = await listen(app.callback(), settings, PREFIX, logger, {
      maxHeaderSize: Math.max(settings.maxTokenLength, OTHER_HEADER_BYTES) + OTHER_HEADER_BYTES,
      ...(settings.upstream && proxyListener),
    });
    logger.info({ url: listener.url, issuer: settings.issuer }, 'listening');
    if (isUnchecked) logger.warn('the mode is "none": every route is open to anyone on this machine');
    return {
      ...listener,
      close() {
        longConnections.closeAll();
        return listener.close().then(release);
      },
    };
  } catch (error) {
    await release();
    throw error;
  }
}
