import { GuardError, permitAll, scope } from '@keyturn/guard';
import express from 'express';

export function createApp(guard) {
  const allow = (rule) => async (request, response, next) => {
    response.locals.principal = await guard.check(request, rule);
    next();
  };
  const app = express();
  app.get('/health', allow(permitAll), (_request, response) => response.json({ status: 'UP' }));
  app.get('/orders', allow(scope('read')), (_request, response) =>
    response.json({ owner: response.locals.principal.username }),
  );
  app.use((error, _request, response, next) =>
    error instanceof GuardError ? response.status(error.status).set(error.headers).json(error.body) : next(error),
  );
  return app;
}
