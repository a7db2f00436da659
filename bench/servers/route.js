// One Koa route behind each way of checking a token. Each checks the issuer, the audience and a scope.
import Router from '@koa/router';
import Koa from 'koa';

const { port, kind, issuer, cacheSize, guardModule = '@keyturn/guard/koa' } = JSON.parse(process.argv[2]);
const [audience, algorithms, jwksUri] = ['api', ['RS256'], `${issuer}/.well-known/jwks.json`];
const app = new Koa();
const tokenIn = (ctx) => ctx.get('authorization').slice(7);
const requireScope = (ctx, claims, next) => (claims.scope.includes('read') ? next() : ctx.throw(403));

const CHECKS = {
  open: () => [],
  async guard() {
    const { allow, createGuard, protect, scope } = await import(guardModule);
    const guard = createGuard({ issuer, audience, cacheSize });
    protect(app, guard);
    await guard.ready();
    return [allow(scope('read'))];
  },
  async 'fast-jwt'() {
    const [{ createVerifier }, { createPublicKey }] = await Promise.all([import('fast-jwt'), import('node:crypto')]);
    const { value } = await (await fetch(`${issuer}/oauth/token_key`)).json();
    const key = createPublicKey(value).export({ type: 'spki', format: 'pem' });
    const verify = createVerifier({ key, algorithms, cache: 10_000, allowedIss: issuer, allowedAud: audience });
    return [(ctx, next) => requireScope(ctx, verify(tokenIn(ctx)), next)];
  },
  async jose() {
    const { createRemoteJWKSet, jwtVerify } = await import('jose');
    const keys = createRemoteJWKSet(new URL(jwksUri));
    return [
      async (ctx, next) =>
        requireScope(ctx, (await jwtVerify(tokenIn(ctx), keys, { issuer, audience, algorithms })).payload, next),
    ];
  },
  async 'koa-jwt'() {
    const [{ default: jwt }, { default: jwks }] = await Promise.all([import('koa-jwt'), import('jwks-rsa')]);
    const secret = jwks.koaJwtSecret({ jwksUri, cache: true, rateLimit: true, jwksRequestsPerMinute: 10 });
    return [jwt({ secret, issuer, audience, algorithms }), (ctx, next) => requireScope(ctx, ctx.state.user, next)];
  },
};

const router = new Router().get('/hello', ...(await CHECKS[kind]()), (ctx) => {
  ctx.body = 'Hello World';
});
app.use(router.routes()).listen(port, '127.0.0.1');
