import { denyAll, GuardError, permitAll, scope } from '@keyturn/guard';

const ROUTES = new Map([
  ['GET /health', { rule: permitAll, handle: () => ({ status: 'UP' }) }],
  ['GET /orders', { rule: scope('read'), handle: (principal) => ({ owner: principal.username }) }],
]);

export function createApp(guard) {
  return async (request, response) => {
    const answer = (status, headers, body) =>
      response.writeHead(status, { ...headers, 'content-type': 'application/json' }).end(JSON.stringify(body));
    const route = ROUTES.get(`${request.method} ${request.url.split('?')[0]}`);
    try {
      const principal = await guard.check(request, route?.rule ?? denyAll);
      answer(200, {}, route.handle(principal));
    } catch (error) {
      if (error instanceof GuardError) answer(error.status, error.headers, error.body);
      else answer(500, {}, { error: 'server_error' });
    }
  };
}
