import { toHttpError } from '@keyturn/service/http/errors';
import type { Route } from '@keyturn/service/http/routes';
import { isThrottled } from '@keyturn/service/problem';
import { z } from 'zod';
import { PATHS } from '../../oauth/discovery.js';
import { allGrants, GRANT_PARAMETERS } from '../../oauth/grants/all.js';
import type { ProviderHost } from '../../oauth/provider/host.js';
import { requestTokens } from '../../oauth/provider/token-endpoint.js';
import { TARGET_PARAMETERS } from '../../oauth/request.js';
import type { RouteServices } from '../context.js';
import { CLIENT_ROUTE, readClientCall } from './client-call.js';

export function tokenRoute(services: RouteServices, host: ProviderHost): Route {
  const grantTypes = [...allGrants(services).keys()];
  const grantForm = z.object({
    grant_type: z.enum(grantTypes),
    ...Object.fromEntries([...GRANT_PARAMETERS, ...TARGET_PARAMETERS].map((name) => [name, z.string().optional()])),
  });
  return {
    ...CLIENT_ROUTE,
    path: PATHS.token,
    summary: 'Get tokens (RFC 6749)',
    form: grantForm,
    status: 200,
    async handle(ctx) {
      ctx.set('Pragma', 'no-cache');
      const counted = { clientId: '', type: 'other', result: 'granted' };
      try {
        const call = await readClientCall(services, ctx);
        counted.type = grantTypes.find((type) => type === call.parameters.grant_type) ?? 'other';
        const outcome = await requestTokens(host, services.clientSecrets, ctx, call);
        counted.clientId = outcome.client?.id ?? '';
        if ('failure' in outcome) throw outcome.failure;
        return outcome.response;
      } catch (error) {
        counted.result = isThrottled(error) ? 'throttled' : toHttpError(error).code;
        throw error;
      } finally {
        services.metrics.grant(counted.clientId, counted.type, counted.result);
      }
    },
  };
}
