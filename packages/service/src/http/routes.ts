import { allow, type RouteContext, type Rule } from '@keyturn/guard/koa';
import Router from '@koa/router';
import { z } from 'zod';
import { parseForm } from '../form.js';
import { invalid } from '../problem.js';
import { parsed } from '../validate.js';
import { readJson } from './body.js';

/** One declaration gives the enforcement, the OpenAPI entry and the line in `routes`. */
export interface Route<Query extends z.ZodType = z.ZodType, Body extends z.ZodType = z.ZodType, Answer = unknown> {
  method: 'GET' | 'POST' | 'PUT' | 'PATCH' | 'DELETE' | 'ALL';
  path: string;
  /** Without one, the route is left out of OpenAPI. */
  summary?: string;
  rule: Rule<RouteContext>;
  /** Credentials that the handler checks by itself, on a route whose rule is public. */
  credentials?: 'client' | 'user' | 'metrics';
  query?: Query;
  body?: Body;
  isBodyOptional?: boolean;
  /** Without `query` it takes no parameter, and without `body` no field. */
  isStrict?: boolean;
  /** Describes a form that the handler reads by itself. */
  form?: z.ZodType;
  response?: z.ZodType<Answer>;
  status?: 200 | 201 | 202 | 204;
  /** Returns the answer's body, or nothing when it has answered through `ctx`. */
  handle(
    ctx: RouteContext,
    input: { query: z.output<Query>; body: z.output<Body> },
  ): NoInfer<Answer> | Promise<NoInfer<Answer>>;
}

/** Checks the handler against the schemas. */
export function route<Query extends z.ZodType, Body extends z.ZodType, Answer = unknown>(
  declaration: Route<Query, Body, Answer>,
): Route {
  return declaration;
}

export function pathParameter(ctx: RouteContext, name: string): string {
  const value = ctx.params[name] ?? '';
  if (value.includes('\0')) throw invalid('The path has a NUL character');
  return value;
}

/** Has the request's log line name the token's client, whether or not the rule lets it in. */
export const namingClient = (rule: Rule<RouteContext>): Rule<RouteContext> => ({
  ...rule,
  decide(principal, ctx) {
    ctx.state.clientId = principal.clientId;
    return rule.decide(principal, ctx);
  },
});

const NOTHING = z.strictObject({});

export function routerFor(routes: readonly Route[]): Router {
  const router = new Router({ sensitive: true });
  for (const declared of routes) {
    const { method, path, rule, isStrict, status, handle } = declared;
    const { query = isStrict && NOTHING, body = isStrict && NOTHING, isBodyOptional = !declared.body } = declared;
    router[method.toLowerCase() as Lowercase<Route['method']>](path, allow(namingClient(rule)), async (ctx) => {
      const input = {
        query: query && parsed(query, parseForm(ctx.querystring)),
        body: body && parsed(body, await readJson(ctx, { isOptional: isBodyOptional })),
      };
      const result = await handle(ctx, input);
      if (status) ctx.status = status;
      if (result !== undefined && status !== 204) ctx.body = result;
    });
  }
  return router;
}
