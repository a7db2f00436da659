import { createHash, timingSafeEqual } from 'node:crypto';
import { permitAll } from '@keyturn/guard';
import { Registry } from 'prom-client';
import { z } from 'zod';
import { basicCredentials } from './basic.js';
import { HttpError } from './errors.js';
import type { Route } from './routes.js';

export interface StatusOptions {
  /** Throws when the server cannot do its job. */
  checkReady(): Promise<void>;
  metricsToken: string | undefined;
  metricsText(): Promise<string>;
}

const UP = { status: 'UP' };
const response = z.object({ status: z.literal('UP') });

export function isSameSecret(given: string, expected: string): boolean {
  const digest = (text: string): Buffer => createHash('sha256').update(text).digest();
  return timingSafeEqual(digest(given), digest(expected));
}

export function statusRoutes({ checkReady, metricsToken, metricsText }: StatusOptions): Route[] {
  const open = { method: 'GET', rule: permitAll } as const;
  return [
    { ...open, path: '/health', summary: 'The process is alive', response, handle: () => UP },
    { ...open, path: '/actuator/health', handle: () => UP },
    {
      ...open,
      path: '/ready',
      summary: 'The server can do its job',
      response,
      handle: () => checkReady().then(() => UP),
    },
    {
      ...open,
      path: '/metrics',
      summary: 'Metrics for Prometheus',
      credentials: 'metrics',
      handle(ctx) {
        const header = ctx.get('authorization');
        const given = basicCredentials(header)?.secret ?? /^bearer +(.+)$/i.exec(header)?.[1] ?? '';
        if (!metricsToken || !isSameSecret(given, metricsToken)) {
          const headers = { 'WWW-Authenticate': 'Bearer realm="metrics"' };
          throw new HttpError(401, 'unauthorized', 'Send the metricsToken setting as a Bearer token', headers);
        }
        ctx.type = Registry.PROMETHEUS_CONTENT_TYPE;
        return metricsText();
      },
    },
  ];
}
