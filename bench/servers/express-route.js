// One Express route behind each way of checking a DPoP request. Each checks the issuer, the audience and a scope.
import express from 'express';

const { port, kind, issuer } = JSON.parse(process.argv[2]);
const audience = 'api';
const app = express();
const hello = (_request, response) => response.end('Hello World');

if (kind === 'guard') {
  const { allow, boundToken, createGuard, protect, scope } = await import('@keyturn/guard/express');
  const guard = createGuard({ issuer, audience });
  protect(app.get('/hello', allow(boundToken, scope('read')), hello), guard);
  await guard.ready();
} else {
  const { auth, requiredScopes } = await import('express-oauth2-jwt-bearer');
  const checks = auth({ issuerBaseURL: issuer, audience, dpop: { enabled: true, required: true } });
  app.get('/hello', checks, requiredScopes('read'), hello);
}
app.listen(port, '127.0.0.1');
