import { permitAll } from '@keyturn/guard';
import type { Route } from '@keyturn/service/http/routes';
import { route } from '@keyturn/service/http/routes';
import { z } from 'zod';
import { PATHS } from '../../oauth/discovery.js';
import type { RouteServices } from '../context.js';

export function feedRoute(services: RouteServices): Route {
  return route({
    method: 'GET',
    path: PATHS.revocations,
    summary: 'The revocation feed that guards follow',
    rule: permitAll,
    query: z.object({
      cursor: z
        .string()
        .regex(/^\d{0,15}$/, 'must be the cursor of an earlier answer')
        .optional(),
      wait: z.coerce.number().min(0).default(0),
      keys: z.string().optional(),
    }),
    handle: (ctx, { query: { cursor, wait, keys } }) =>
      services.feed.read(
        { cursor: cursor ? Number(cursor) : undefined, waitMs: Math.min(wait, 25) * 1000, keys },
        (end) => ctx.res.once('close', end),
      ),
  });
}
