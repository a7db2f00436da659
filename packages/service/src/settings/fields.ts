import { isIP } from 'node:net';
import ipaddr from 'ipaddr.js';
import { z } from 'zod';

export const flag = z
  .union([z.boolean(), z.stringbool()], 'must be true or false')
  .meta({ pattern: '^(true|false|yes|no|on|off|y|n|1|0|enabled|disabled)$' });

export function whole(min: number, max: number): z.ZodType<number> {
  const message = `must be a whole number from ${min} to ${max}`;
  return z.preprocess(
    (value) => (typeof value === 'string' && /^\s*\d+\s*$/.test(value) ? Number(value) : value),
    z.int(message).min(min, message).max(max, message),
  );
}

/** A YAML list, or comma-separated text. */
export function list<Item extends z.ZodType>(item: Item): z.ZodType<z.output<Item>[]> {
  return z
    .preprocess((value) => (typeof value === 'string' ? value.split(/[\s,]+/).filter(Boolean) : value), z.array(item))
    .meta({ type: ['array', 'string'] });
}

export const httpUrl = z.url({ protocol: /^https?$/, error: 'must be an http or https URL', abort: true });
export const baseUrl = httpUrl.refine((text) => !/[?#@]/.test(text), 'must have no query, fragment or credentials');

export function isLoopback(host: string): boolean {
  return host === 'localhost' || host === '::1' || host === '[::1]' || (isIP(host) === 4 && host.startsWith('127.'));
}

export function isOpenHttp(url: string): boolean {
  const { protocol, hostname } = new URL(url);
  return protocol === 'http:' && !isLoopback(hostname);
}

function isNetwork(text: string): boolean {
  // isIP comes first, because ipaddr.js also reads shorthand such as 10.1, which here is more likely a slip.
  const isRange = isIP(text.split('/')[0] ?? '') > 0 && ipaddr.isValidCIDR(text) && ipaddr.parseCIDR(text)[1] > 0;
  return isRange || isIP(text) > 0 || ['loopback', 'linklocal', 'uniquelocal'].includes(text);
}

const origin = z
  .string()
  .refine((text) => URL.parse(text)?.origin === text, 'must be an origin, such as https://app.example.org');

/** The settings that both servers have. */
export const serviceFields = {
  host: z.string().min(1).default('127.0.0.1'),
  issuer: baseUrl.optional(),
  allowHttpIssuer: flag.default(false),
  dataDir: z.string().min(1).default('./data'),
  databaseUrl: z
    .url({ protocol: /^postgres(ql)?$/, error: 'must be a postgres:// URL; leave it out for SQLite' })
    .optional(),
  databaseSchema: z
    .string()
    .regex(
      /^(?!pg_)[a-z_][a-z0-9_]{0,62}$/,
      'must be up to 63 lower-case letters, digits or _, and not start with a digit or pg_',
    )
    .optional(),
  tlsCert: z.string().optional(),
  tlsKey: z.string().optional(),
  corsOrigins: list(origin).default([]),
  trustedProxies: list(z.string().refine(isNetwork, 'must be an address or a range, such as 10.0.0.0/8')).default([]),
  metricsToken: z.string().min(16, 'must have 16 characters or more').optional(),
  logLevel: z.enum(['debug', 'info', 'warn', 'error', 'silent']).default('info'),
};

export type ServiceSettings = z.output<z.ZodObject<typeof serviceFields>> & { port: number };
