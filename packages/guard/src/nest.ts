import {
  type CanActivate,
  type ExecutionContext,
  HttpException,
  type INestApplication,
  UseGuards,
} from '@nestjs/common';
import { HttpAdapterHost, MetadataScanner, ModulesContainer, Reflector } from '@nestjs/core';
import { type Authenticator, authorize } from './authorize.js';
import { GuardError } from './errors.js';
import { ruleFrom } from './expression.js';
import type { Principal } from './principal.js';
import type { GuardRequest } from './request.js';
import { presentPrincipal, requireAuthenticator, requireNoneOpen, withoutRule } from './routes.js';
import { allOf, type Rule } from './rules.js';

export * from './index.js';
export { RouteWithoutRuleError } from './routes.js';

/** What a `when` predicate gets: the request of Express or of Fastify, whichever the app runs on. */
export interface NestRequest extends GuardRequest {
  readonly params: Readonly<Record<string, string | undefined>>;
}

type RequestRule = Rule<NestRequest>;

const ADVICE = 'Put @Allow(…) on the method or its controller; a public route says @Allow(permitAll).';
const CONTROLLER = Symbol('controller');
/** By prototype and method name. Not on the method itself, which another decorator may replace with a wrapper. */
const declared = new WeakMap<object, Map<string | symbol, RequestRule[]>>();
/** Has every request that passed its rule. */
const principals = new WeakMap<object, Principal | undefined>();

/** Without it, `@Allow` would do nothing at all in an app that forgot `protect`. */
const requireJudged: CanActivate = {
  canActivate(context) {
    if (principals.has(context.switchToHttp().getRequest())) return true;
    throw new Error('@Allow() is for HTTP controllers, and needs protect(app, guard) before app.init or app.listen');
  },
};

/**
 * The rule of a method, or of every method of a controller. All the rules on both must hold, except that a method with
 * `permitAll` is public. A string is a Spring expression.
 * @example
 * \@Delete(':id') \@Allow(scope('write'), role('ADMIN')) remove() {}
 */
export function Allow(...rules: (RequestRule | string)[]): ClassDecorator & MethodDecorator {
  const rule = ruleFrom(...rules);
  return (target: object, method?: string | symbol, descriptor?: PropertyDescriptor): void => {
    const prototype: object = typeof target === 'function' ? target.prototype : target;
    const byName = declared.get(prototype) ?? new Map<string | symbol, RequestRule[]>();
    const name = method ?? CONTROLLER;
    declared.set(prototype, byName.set(name, [...(byName.get(name) ?? []), rule]));
    UseGuards(requireJudged)(target, method as string, descriptor as PropertyDescriptor);
  };
}

/** The caller of a route that is not public. It takes what `@Req()` gives. */
export function principal(request: object): Principal {
  return presentPrincipal(principals.get(request));
}

/** Those of the class and of every class that it extends. A method that is overridden does not hand down permitAll. */
function rulesOn(prototype: object | null, name: string | symbol): RequestRule[] {
  if (!prototype) return [];
  const inherited = rulesOn(Object.getPrototypeOf(prototype), name);
  const kept = Object.hasOwn(prototype, name) ? inherited.filter(({ isPublic }) => !isPublic) : inherited;
  return [...kept, ...(declared.get(prototype)?.get(name) ?? [])];
}

function ruleOf(prototype: object, method: string): RequestRule | undefined {
  const own = rulesOn(prototype, method);
  // A permitAll that is only inherited does not lift the rule of the controller that inherits it.
  const opens = declared.get(prototype)?.has(method) && own.every(({ isPublic }) => isPublic);
  const rules = opens ? own : [...rulesOn(prototype, CONTROLLER), ...own];
  return rules.length > 0 ? allOf(...rules) : undefined;
}

/** Each controller's rules, by the function that Nest calls. Throws if a route has none. */
function rulesOfControllers(app: INestApplication): Map<unknown, Map<unknown, RequestRule>> {
  const controllers = new Map<unknown, Map<unknown, RequestRule>>();
  const open: string[] = [];
  for (const { metatype } of [...app.get(ModulesContainer).values()].flatMap((module) => [
    ...module.controllers.values(),
  ])) {
    if (!metatype) continue;
    const rules = new Map<unknown, RequestRule>();
    for (const name of new MetadataScanner().getAllMethodNames(metatype.prototype)) {
      const handler = metatype.prototype[name];
      // The metadata by which Nest itself tells a route from any other method.
      if (new Reflector().get('path', handler) === undefined) continue;
      const rule = ruleOf(metatype.prototype, name);
      if (rule) rules.set(handler, rule);
      else open.push(`${metatype.name}.${name}`);
    }
    controllers.set(metatype, rules);
  }
  requireNoneOpen(open, ADVICE);
  return controllers;
}

/**
 * Denies by default. Call it before `app.init` or `app.listen`: it throws while any route of any controller lacks a
 * rule. Middleware, and routes added straight to Express or Fastify, are not checked.
 * @example protect(await NestFactory.create(AppModule), guard);
 */
export function protect(app: INestApplication, authenticator: Authenticator): void {
  requireAuthenticator(authenticator);
  if ((app as { isInitialized?: boolean }).isInitialized)
    throw new Error('Call protect(app, guard) before app.init or app.listen');
  const controllers = rulesOfControllers(app);
  const { httpAdapter } = app.get(HttpAdapterHost);
  app.useGlobalGuards({
    async canActivate(context: ExecutionContext) {
      const rule = controllers.get(context.getClass())?.get(context.getHandler());
      if (!rule || context.getType() !== 'http')
        throw withoutRule(
          [`${context.getClass().name}.${context.getHandler().name}`],
          'Only HTTP controllers have rules.',
        );
      const http = context.switchToHttp();
      const request = http.getRequest<NestRequest>();
      try {
        principals.set(request, await authorize(authenticator, request, rule, request));
        return true;
      } catch (error) {
        if (!(error instanceof GuardError)) throw error;
        for (const [name, value] of Object.entries(error.headers))
          httpAdapter.setHeader(http.getResponse(), name, value);
        throw new HttpException(error.body, error.status, { cause: error });
      }
    },
  });
}
