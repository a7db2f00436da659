import type { RouteContext } from '@keyturn/guard/koa';
import { invalid, Problem } from '@keyturn/service/problem';
import { z } from 'zod';
import { isSameValue } from '../../storage/differences.js';
import { digestOf } from '../../storage/ids.js';

// What edits of users and clients have in common.

const versionOf = (view: object): string => digestOf(JSON.stringify(view)).slice(0, 32);

export function setVersion(ctx: RouteContext, view: object): void {
  ctx.etag = versionOf(view);
}

/** RFC 9110 §13.1.1. A proxy that compresses an answer marks its tag as weak or adds to it, so the version is looked for. */
export function requireVersion(ctx: RouteContext, view: object, name: string): void {
  const wanted = ctx.req.headers['if-match'];
  if (wanted !== undefined && wanted !== '*' && !wanted.includes(versionOf(view)))
    throw new Problem('stale', 'precondition_failed', `${name} has been changed since it was read. Read it again`);
}

/** For the fields that GET gives and this route does not set. They can be sent back, but not with other values. */
export function requireUnchanged(given: object, stored: object): void {
  const current = new Map(Object.entries(stored));
  const names = Object.entries(given)
    .filter(([name, value]) => value !== undefined && !isSameValue(value, current.get(name)))
    .map(([name]) => name);
  if (names.length > 0)
    throw invalid(`${names.join(', ')} cannot be set here. Leave it out, or send it as GET gives it`);
}

export const forcing = z.strictObject({
  force: z.stringbool().default(false).describe('Go ahead though it locks every administrator out'),
});

export const lockout = (cause: string, wayBack: string): Problem =>
  new Problem(
    'conflict',
    'lockout',
    `${cause}. Only this command could undo that: ${wayBack}. To go ahead, add ?force=true`,
  );
