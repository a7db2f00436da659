import type Koa from 'koa';
import { type Authenticator, authorize } from './authorize.js';
import { koaContexts } from './dpop/called-url.js';
import { GuardError } from './errors.js';
import { ruleFrom } from './expression.js';
import type { Principal } from './principal.js';
import { presentPrincipal, requireAuthenticator, requireNoneOpen } from './routes.js';
import type { Rule } from './rules.js';

export * from './index.js';
export { RouteWithoutRuleError } from './routes.js';

const AUTHENTICATOR = Symbol('authenticator');
const ROUTER = Symbol('router');
const ruleMiddleware = new WeakSet<object>();

/** The part of @koa/router that is inspected. */
interface Router {
  stack: { path: string | RegExp; methods: string[]; stack: { param?: string }[] }[];
}

interface Slots {
  [AUTHENTICATOR]?: Authenticator;
  [ROUTER]?: Router;
}

export type RouteContext = Koa.ParameterizedContext & { params: Record<string, string> };

/**
 * A route's rule, as its first middleware. All the rules given must hold; a string is a Spring expression.
 * @example router.delete('/orders/:id', allow(scope('write'), role('ADMIN')), removeOrder);
 */
export function allow(...rules: (Rule<RouteContext> | string)[]): Koa.Middleware {
  const rule = ruleFrom(...rules);
  const middleware: Koa.Middleware = async (ctx, next) => {
    const authenticator = (ctx as Slots)[AUTHENTICATOR];
    if (!authenticator) throw new Error('allow() needs protect(app, guard) on this app');
    if (ctx.req.headers.dpop !== undefined) koaContexts.set(ctx.req, ctx);
    ctx.state.principal = await authorize(authenticator, ctx.req, rule, ctx as RouteContext);
    return next();
  };
  ruleMiddleware.add(middleware);
  return middleware;
}

/** The caller of a route that is not public. */
export function principal(ctx: { state: { principal?: Principal } }): Principal {
  return presentPrincipal(ctx.state.principal);
}

/** Answers refusals as JSON. Use it first, or handle `GuardError` in your own error handler. */
export const answerRefusals: Koa.Middleware = (ctx, next) =>
  next().catch((error: unknown) => {
    if (!(error instanceof GuardError)) throw error;
    ctx.status = error.status;
    ctx.set(error.headers);
    ctx.body = error.body;
  });

function requireRules(router: Router): void {
  const open: string[] = [];
  for (const { path, methods, stack } of router.stack) {
    if (methods.length === 0) continue;
    const index = stack.findIndex((middleware) => middleware.param === undefined);
    const first = stack[index];
    // `router.param` handlers put themselves first; they must not run for a caller who is refused.
    if (first && ruleMiddleware.has(first)) stack.unshift(...stack.splice(index, 1));
    else open.push(`${methods.length > 10 ? 'ALL' : methods.join('|')} ${path}`);
  }
  requireNoneOpen(open, "Make allow(…) the route's first middleware; a public route says allow(permitAll).");
}

/**
 * Denies by default: `app.listen` and `app.callback` throw while any route lacks a rule. A router that cannot be
 * seen from the app (inside `koa-mount` or `koa-compose`), or that grows later, is checked before it serves.
 * Plain middleware that answers by itself is not a route, and is not checked.
 * @example protect(new Koa().use(answerRefusals).use(router.routes()), guard);
 */
export function protect(
  app: { context: object; middleware: readonly object[]; callback(): unknown },
  authenticator: Authenticator,
): void {
  requireAuthenticator(authenticator);
  const checkedSizes = new WeakMap<Router, number>();
  const check = (router: Router | undefined): void => {
    if (!Array.isArray(router?.stack) || checkedSizes.get(router) === router.stack.length) return;
    requireRules(router);
    checkedSizes.set(router, router.stack.length);
  };
  (app.context as Slots)[AUTHENTICATOR] = authenticator;
  // @koa/router assigns ctx.router before it runs a route.
  Object.defineProperty(app.context, 'router', {
    get(this: Slots) {
      return this[ROUTER];
    },
    set(this: Slots, router: Router) {
      check(router);
      this[ROUTER] = router;
    },
  });
  const callback = app.callback.bind(app);
  app.callback = () => {
    for (const middleware of app.middleware) check((middleware as { router?: Router }).router);
    return callback();
  };
}
