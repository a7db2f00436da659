import type Koa from 'koa';
import type { ClientCache } from '../clients/cache.js';
import type { Client } from '../clients/client.js';
import type { Settings } from '../settings.js';

/** What an app calls from a page. The admin API and the metrics are not among them. */
const APP_PATH =
  /\/(\.well-known\/|oauth\/(token|revoke|userinfo|par|device_authorization)\/?$|account\/(sessions|password|forgot|reset|verify|profile|email|second-factor|recovery-codes|apps)(\/|$))/;

/** A preflight names no client, so an origin is let in if any client has it. */
export function isClientOrigin(clients: ClientCache, { path, headers: { origin } }: Koa.Context): boolean {
  return (
    origin !== undefined &&
    APP_PATH.test(path) &&
    !path.includes('/admin/') &&
    clients.all.some(({ origins }) => origins.includes(origin))
  );
}

/** Once the client is known, a page on another client's origin may not read the answer. */
export function limitOriginTo(client: Client, { corsOrigins }: Settings, ctx: Koa.Context): void {
  const origin = ctx.get('origin');
  if (origin && !client.origins.includes(origin) && !corsOrigins.includes(origin))
    ctx.remove('Access-Control-Allow-Origin');
}
