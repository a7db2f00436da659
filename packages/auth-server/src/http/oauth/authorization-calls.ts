import type { Route } from '@keyturn/service/http/routes';
import { z } from 'zod';
import { PATHS } from '../../oauth/discovery.js';
import { authorizeDevice, pushRequest } from '../../oauth/provider/authorization-calls.js';
import type { ProviderHost } from '../../oauth/provider/host.js';
import { TARGET_PARAMETERS } from '../../oauth/request.js';
import type { RouteServices } from '../context.js';
import { limitOriginTo } from '../origins.js';
import { CLIENT_ROUTE, readClientCall } from './client-call.js';

const optional = (...names: string[]): z.ZodRawShape =>
  Object.fromEntries(names.map((name) => [name, z.string().optional()]));

export function authorizationCallRoutes(services: RouteServices, host: ProviderHost): Route[] {
  const handlerOf =
    (send: typeof pushRequest): Route['handle'] =>
    async (ctx) => {
      const outcome = await send(host, services, ctx, await readClientCall(services, ctx));
      if (!('failure' in outcome)) return outcome.response;
      if (outcome.client) limitOriginTo(outcome.client, services.settings, ctx);
      throw outcome.failure;
    };
  const access = optional('scope', ...TARGET_PARAMETERS);
  return [
    {
      ...CLIENT_ROUTE,
      path: PATHS.pushedRequest,
      summary: 'Push an authorization request (RFC 9126)',
      form: z.object({
        response_type: z.literal('code'),
        ...optional('redirect_uri', 'state', 'code_challenge', 'code_challenge_method'),
        ...access,
      }),
      status: 201,
      handle: handlerOf(pushRequest),
    },
    {
      ...CLIENT_ROUTE,
      path: PATHS.deviceAuthorization,
      summary: 'Begin a sign-in on a device (RFC 8628)',
      form: z.object(access),
      status: 200,
      handle: handlerOf(authorizeDevice),
    },
  ];
}
