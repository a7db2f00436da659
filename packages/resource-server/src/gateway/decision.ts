import { type Authenticator, allOf, authenticated, GuardError, type Principal } from '@keyturn/guard';
import { allow } from '@keyturn/guard/koa';
import { namingClient } from '@keyturn/service/http/routes';
import { invalid } from '@keyturn/service/problem';
import type Koa from 'koa';
import { usesBasic } from '../credentials/basic.js';
import type { Settings } from '../settings.js';
import { parsePath } from './path.js';
import { type PathRule, ruleFor } from './rules.js';

export interface RequestLine {
  method: string;
  /** The path and query, as sent. */
  target: string;
}

export interface Decision {
  principal: Principal | undefined;
  /** Anyone would get the same answer, and any credentials that came along are not ours. */
  isPublic: boolean;
}

/** Throws unless the caller, at this address, may make every one of these requests. */
export type Decide = (ctx: Koa.Context, lines: RequestLine[], address: string | undefined) => Promise<Decision>;

/** Several frameworks take the method from the parameter `_method`. */
function methodsOf({ method, target }: RequestLine): string[] {
  const query = new URLSearchParams(/\?.*/s.exec(target)?.[0]);
  const overrides = new Set(query.getAll('_method').map((name) => name.toUpperCase()));
  if (overrides.size > 2) throw invalid('The query names more than two methods in _method');
  return [method, ...overrides];
}

export function decider(settings: Settings, rules: readonly PathRule[], authenticator: Authenticator): Decide {
  return async (ctx, lines, address) => {
    const matches = lines.flatMap((line) => {
      const path = parsePath(line.target, settings.allowEncodedSlash);
      return methodsOf(line).map((method) => ruleFor(rules, method, path));
    });
    const rule = allOf(...matches.map((match) => match.rule));
    ctx.state.route = matches[0]?.match;
    // Koa would take an empty address as unset, and use the peer's.
    ctx.request.ip = address || 'unknown';
    if (!rule.isPublic) {
      await allow(namingClient(settings.modes.includes('none') ? authenticated : rule))(ctx, async () => {});
      return { principal: ctx.state.principal, isPublic: false };
    }
    // A public route is still told who calls, when that is known. Basic credentials may be the upstream's own.
    if (usesBasic(ctx)) return { principal: undefined, isPublic: true };
    try {
      const principal = await authenticator.authenticate(ctx.req);
      ctx.state.clientId = principal.clientId;
      return { principal, isPublic: false };
    } catch (error) {
      if (error instanceof GuardError) return { principal: undefined, isPublic: true };
      throw error;
    }
  };
}
