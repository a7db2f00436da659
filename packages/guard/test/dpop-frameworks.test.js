// Each app serves /shop/orders from a mounted router, rewrites /old to it, and has the request meet two rules.
import { createServer } from 'node:http';
import * as forExpress from '@keyturn/guard/express';
import * as forFastify from '@keyturn/guard/fastify';
import * as forKoa from '@keyturn/guard/koa';
import * as forNest from '@keyturn/guard/nest';
import { createTestIssuer } from '@keyturn/guard/testing';
import Router from '@koa/router';
import { Controller, Get, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ExpressAdapter } from '@nestjs/platform-express';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import express5 from 'express';
import express4 from 'express4';
import fastify from 'fastify';
import Koa from 'koa';
import { describe, expect, test } from 'vitest';
import { outcome, send } from '../../../e2e/support/http.js';
import { testScope } from '../../../e2e/support/suites.js';

const { guard, dpopHeaders } = await createTestIssuer();
const RULE = 'boundToken';
const REFUSED = '401 invalid_dpop_proof';
const rewriteUrl = ({ url }) => url.replace('/old', '/shop/orders');

function rewritingExpress(express, trustProxy) {
  return express()
    .set('trust proxy', trustProxy)
    .use((request, _response, next) => {
      request.url = rewriteUrl(request);
      next();
    });
}

const onExpress = (express) => (trustProxy) => {
  const { allow, protect } = forExpress;
  const router = express.Router().get('/orders', allow(RULE), (_request, response) => response.end());
  const app = rewritingExpress(express, trustProxy).use('/shop', allow(RULE), router);
  protect(app, guard);
  return createServer(app);
};

const onNest = (adapterFor) => async (trustProxy) => {
  class Orders {
    list() {}
  }
  const method = Object.getOwnPropertyDescriptor(Orders.prototype, 'list');
  Reflect.decorate([Get('orders'), forNest.Allow(RULE)], Orders.prototype, 'list', method);
  const module = Reflect.decorate([Module({ controllers: [Reflect.decorate([Controller()], Orders)] })], class {});
  const app = (await NestFactory.create(module, adapterFor(trustProxy), { logger: false })).setGlobalPrefix('shop');
  forNest.protect(app, guard);
  await app.init();
  await app.getHttpAdapter().getInstance().ready?.();
  return app.getHttpServer();
};

const SERVERS = {
  Koa(proxy) {
    const { allow, answerRefusals, protect } = forKoa;
    const router = new Router({ prefix: '/shop' }).use(allow(RULE)).get('/orders', allow(RULE), (ctx) => {
      ctx.body = '';
    });
    const app = new Koa({ proxy }).use(answerRefusals).use((ctx, next) => {
      ctx.url = rewriteUrl(ctx);
      return next();
    });
    protect(app.use(router.routes()), guard);
    return createServer(app.callback());
  },
  'Express 4': onExpress(express4),
  'Express 5': onExpress(express5),
  async Fastify(trustProxy) {
    const { allow, protect } = forFastify;
    const app = fastify({ trustProxy, rewriteUrl });
    protect(app, guard);
    const onRequest = [allow(RULE), allow(RULE)];
    await app.register(async (shop) => void shop.get('/orders', { onRequest }, () => ''), { prefix: '/shop' }).ready();
    return app.server;
  },
  'Nest on Express': onNest((trustProxy) => new ExpressAdapter(rewritingExpress(express5, trustProxy))),
  'Nest on Fastify': onNest((trustProxy) => new FastifyAdapter({ trustProxy, rewriteUrl })),
};

describe.each(Object.entries(SERVERS))('DPoP on %s', (_name, serverFor) => {
  const start = async (trustsProxy) => testScope().listen(await serverFor(trustsProxy));
  const ask = async (url, htu, headers) =>
    outcome(await send(url, { headers: { ...(await dpopHeaders('GET', htu)), ...headers } }));

  test('a proof names the URL that the caller used, and works for one request', async () => {
    const url = await start(false);
    const headers = await dpopHeaders('GET', `${url}/shop/orders`);
    expect(outcome(await send(`${url}/shop/orders?page=2`, { headers }))).toBe('200');
    const again = await send(`${url}/shop/orders`, { headers });
    expect(outcome(again)).toBe(REFUSED);
    expect(again.headers['www-authenticate']).toMatch(/^DPoP realm="test", error="invalid_dpop_proof"/);
    expect(await ask(`${url}/shop/orders`, `${url}/orders`)).toBe(REFUSED);
    expect(await ask(`${url}/old`, `${url}/old`)).toBe('200');
    expect(await ask(`${url}/old`, `${url}/shop/orders`)).toBe(REFUSED);
  });

  test('X-Forwarded-… counts only if the framework trusts the proxy', async () => {
    const headers = { 'x-forwarded-proto': 'https', 'x-forwarded-host': 'api.test:8443' };
    const htu = 'https://api.test:8443/shop/orders';
    expect(await ask(`${await start(false)}/shop/orders`, htu, headers)).toBe(REFUSED);
    expect(await ask(`${await start(true)}/shop/orders`, htu, headers)).toBe('200');
  });
});
