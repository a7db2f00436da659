import { denyAll, GuardError, permitAll, scope } from '@keyturn/guard';
import fastify from 'fastify';

export function createApp(guard) {
  const app = fastify().decorateRequest('principal');
  app.addHook('onRequest', async (request) => {
    request.principal = await guard.check(request, request.routeOptions.config.rule ?? denyAll);
  });
  app.setErrorHandler((error, _request, reply) =>
    error instanceof GuardError ? reply.code(error.status).headers(error.headers).send(error.body) : reply.send(error),
  );
  app.get('/health', { config: { rule: permitAll } }, () => ({ status: 'UP' }));
  app.get('/orders', { config: { rule: scope('read') } }, (request) => ({ owner: request.principal.username }));
  return app;
}
