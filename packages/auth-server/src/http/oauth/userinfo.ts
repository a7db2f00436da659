import { type Principal, type Rule, scope, user } from '@keyturn/guard';
import { allOf, principal } from '@keyturn/guard/koa';
import { readForm } from '@keyturn/service/http/body';
import type { Route } from '@keyturn/service/http/routes';
import { invalid } from '@keyturn/service/problem';
import type Koa from 'koa';
import { PATHS } from '../../oauth/discovery.js';
import { identityClaims, USERINFO_AUDIENCE } from '../../tokens/claims.js';
import type { RouteServices } from '../context.js';
import { callingUser, invalidToken } from '../context.js';

const isIdentityOnly = ({ claims }: Principal): boolean => [claims.aud].flat().includes(USERINFO_AUDIENCE);

/** A token that gives identity alone has no user name, by which the guard's rule tells a user's token. */
const anyUser: Rule = {
  ...user,
  decide: (caller, request) =>
    caller.sessionId !== undefined && isIdentityOnly(caller) ? 'allow' : user.decide(caller, request),
};

/** RFC 6750 §2.2: moves a token from the form to the header, where the guard looks for it. */
export const userinfoTokenFromForm: Koa.Middleware = async (ctx, next) => {
  if (ctx.method === 'POST' && ctx.path === PATHS.userinfo && ctx.is('urlencoded')) {
    const { access_token } = await readForm(ctx);
    if (access_token && ctx.get('authorization'))
      throw invalid('Send the token in the header or in the form, not in both');
    if (access_token) ctx.req.headers.authorization = `Bearer ${access_token}`;
  }
  await next();
};

export function userinfoRoutes(services: RouteServices): Route[] {
  const userinfo: Omit<Route, 'method'> = {
    path: PATHS.userinfo,
    rule: allOf(anyUser, scope('openid')),
    async handle(ctx) {
      const caller = principal(ctx);
      const user = await callingUser(services, ctx);
      const client = await services.clients.find(caller.clientId ?? '');
      if (!client) throw invalidToken("The token's client has been disabled or removed");
      return identityClaims({
        client,
        user,
        scopes: caller.scopes,
        reach: isIdentityOnly(caller) ? 'identity' : 'apis',
      });
    },
  };
  return [
    { ...userinfo, method: 'GET', summary: 'Who signed in (OpenID Connect)' },
    { ...userinfo, method: 'POST' },
  ];
}
