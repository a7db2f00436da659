import { type Authenticator, authenticated } from '@keyturn/guard';
import type { Database } from '@keyturn/service/database/open';
import { documentationRoutes } from '@keyturn/service/http/api-docs';
import { TOKEN_SCHEMES } from '@keyturn/service/http/openapi';
import type { Route } from '@keyturn/service/http/routes';
import { type StatusOptions, statusRoutes } from '@keyturn/service/http/status-routes';
import type Koa from 'koa';
import type { AuthClient } from './auth-client.js';
import { createGateway } from './gateway/gateway.js';
import { metadataRoutes } from './metadata.js';
import type { LongConnections } from './proxy/long-connections.js';
import { SampleData } from './sample/data.js';
import { sampleRoutes } from './sample/routes.js';
import type { Settings } from './settings.js';

/** Used by handlers only, so listing the routes needs none of them to be running. */
export interface Parts extends Omit<StatusOptions, 'metricsToken'> {
  auth: AuthClient;
  authenticator: Authenticator;
  longConnections: LongConnections;
  database(): Database;
}

function schemesOf({ issuer, modes }: Settings): Record<string, object> {
  const flow = { tokenUrl: `${issuer.replace(/\/$/, '')}/oauth/token`, scopes: {} };
  return {
    ...(modes.includes('bearer') && {
      oauth2: { type: 'oauth2', flows: { password: flow } },
      ...TOKEN_SCHEMES,
    }),
    ...(modes.includes('basic') && { basic: { type: 'http', scheme: 'basic' } }),
  };
}

export function declareRoutes(
  settings: Settings,
  parts: Parts,
): { routes: Route[]; proxy: Koa.Middleware | undefined } {
  const gateway = settings.rules && createGateway(settings, settings.rules, parts);
  const own = gateway ? gateway.forwardAuth : sampleRoutes(new SampleData(parts.database), parts.auth);
  const unchecked = (declared: Route): Route =>
    declared.rule.isPublic ? declared : { ...declared, rule: authenticated };
  const routes = [
    ...(settings.modes.includes('none') ? own.map(unchecked) : own),
    ...metadataRoutes(settings),
    ...statusRoutes({ ...parts, metricsToken: settings.metricsToken }),
  ];
  const description = { title: 'Keyturn resource server', schemes: schemesOf(settings) };
  return { routes: [...routes, ...documentationRoutes(routes, description, settings.issuer)], proxy: gateway?.proxy };
}
