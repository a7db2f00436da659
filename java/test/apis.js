// The same small API, on the guard and on the starter. `/me` tells who the caller is taken for.
import { createServer } from 'node:http';
import { createGuard } from '@keyturn/guard';
import { send } from '../../e2e/support/http.js';
import { freePort, isListening } from '../../e2e/support/processes.js';
import { JWT, launchJava } from './samples.js';

function apiAt(name, url, health) {
  const me = (bearer) => send(`${url}/me`, { bearer });
  async function status(token) {
    const { status, headers } = await me(token);
    // Spring answers a crash with a bare 401 too, from its error page.
    const isBare = status === 401 && !headers['www-authenticate']?.includes('invalid_token');
    return isBare ? '401 without invalid_token' : status;
  }
  return { name, url, me, health, status };
}

export class GuardHost {
  name = 'the guard';

  async start(scope, options) {
    // With its own `now`, a guard sweeps at its first answer and not only after a minute.
    const guard = createGuard({ audience: 'api', now: Date.now, ...options });
    scope.defer(guard.close);
    const server = createServer(async (request, response) => {
      const answer = (status, headers, body) =>
        response.writeHead(status, { ...headers, 'content-type': 'application/json' }).end(JSON.stringify(body));
      try {
        const { username, clientId, authorities, scopes } = await guard.authenticate(request);
        const all = [...authorities, ...scopes.map((scope) => `SCOPE_${scope}`)];
        answer(200, {}, { name: username ?? clientId, authorities: all.sort() });
      } catch (error) {
        answer(error.status, error.headers, error.body);
      }
    });
    return apiAt(this.name, await scope.listen(server), async () => guard.status()[0]);
  }
}

/** A JVM in which applications are started and stopped. */
export class BootHost {
  constructor(boot) {
    this.boot = boot;
    this.name = `Spring Boot ${boot}`;
  }

  async launch(scope) {
    this.port = await freePort();
    this.jvm = launchJava(scope, { boot: this.boot, kind: 'actuator' }, ['harness.Host', `${this.port}`]);
    await this.jvm.ready(() => isListening(this.port));
  }

  /** Rejects with the cause of a start that fails. `additions` are classes of `harness.Additions`. */
  async start(scope, { issuer, audience = 'api', maxStaleSeconds, internalUrl, additions = ['OpenHealth'], settings }) {
    const port = await freePort();
    const all = {
      // The example's application.yaml is on the class path too.
      'spring.config.name': 'none',
      'spring.main.sources': additions.map((name) => `harness.Additions$${name}`).join() || undefined,
      'server.address': '127.0.0.1',
      'server.port': port,
      'server.shutdown': 'immediate',
      'management.endpoint.health.show-details': 'always',
      [`${JWT}.issuer-uri`]: issuer,
      [`${JWT}.audiences`]: audience,
      'keyturn.guard.max-stale': maxStaleSeconds && `${maxStaleSeconds}s`,
      'keyturn.guard.internal-url': internalUrl,
      ...settings,
    };
    const lines = Object.entries(all).flatMap(([name, value]) => (value === undefined ? [] : `--${name}=${value}`));
    const control = `http://127.0.0.1:${this.port}/${port}`;
    const { status, text } = await send(control, { method: 'PUT', body: lines.join('\n'), agent: false });
    if (status !== 204) throw new Error(text);
    scope.defer(() => send(control, { method: 'DELETE', agent: false }));
    const url = `http://127.0.0.1:${port}`;
    return apiAt(this.name, url, async () => {
      const { body } = await send(`${url}/actuator/health/keyturn`);
      return { ready: { UP: true, DOWN: false }[body.status], ...body.details };
    });
  }
}
