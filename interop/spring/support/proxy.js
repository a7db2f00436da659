import { once } from 'node:events';
import { createServer, request as forward } from 'node:http';
import { buffer } from 'node:stream/consumers';

async function relay({ method, headers }, body, url) {
  const [answer] = await once(forward(url, { method, headers }).end(body), 'response');
  return { status: answer.statusCode, headers: answer.headers, body: await buffer(answer) };
}

/** The operator's reverse proxy: the authorization server under `/uaa`, and each API under `/apis/NAME`. */
export class ReverseProxy {
  /** The origin of the authorization server. */
  server;
  /** The origin that gets a second try at what `server` refuses at `check_token` and `/user`. */
  fallback;
  /** Origins by name. Replacing one is a rolling restart. */
  apis = new Map();
  /** When each access token was asked for. */
  askedAtMs = new Map();
  /** The newest API call that succeeded, by `NAME at API`. */
  calls = new Map();
  #gate;
  #tokenRequests = new Set();

  static async start(scope) {
    const proxy = new ReverseProxy();
    const server = createServer({ keepAliveTimeout: 0 }, async (request, response) => {
      const { status, headers, body } = await proxy
        .#answer(request)
        .catch((error) => ({ status: 502, headers: {}, body: error.message }));
      const { connection: _connection, ...endToEnd } = headers;
      response.writeHead(status, endToEnd).end(body);
    });
    proxy.url = await scope.listen(server);
    return proxy;
  }

  /** Lets the token requests under way finish, and keeps new ones waiting until `work` is done. */
  async holdingTokenRequests(work) {
    this.#gate = Promise.allSettled(this.#tokenRequests).then(work);
    await this.#gate.finally(() => {
      this.#gate = undefined;
    });
  }

  async #answer(request) {
    const body = await buffer(request);
    const [, api, path] = /^\/apis\/([^/]+)(.*)/.exec(request.url) ?? [];
    if (api) return this.#callApi(request, body, api, path);
    if (request.url === '/uaa/oauth/token') return this.#askForToken(request, body);
    const { server, fallback } = this;
    const answer = await relay(request, body, server + request.url);
    const isRefused = /^\/uaa\/(oauth\/check_token|user)$/.test(request.url) && [400, 401].includes(answer.status);
    return fallback && isRefused ? relay(request, body, fallback + request.url) : answer;
  }

  async #askForToken(request, body) {
    if (this.#gate) await this.#gate;
    const atMs = performance.now();
    const pending = relay(request, body, this.server + request.url);
    this.#tokenRequests.add(pending);
    const answer = await pending.finally(() => this.#tokenRequests.delete(pending));
    if (answer.status === 200) this.askedAtMs.set(JSON.parse(answer.body).access_token, atMs);
    return answer;
  }

  async #callApi(request, body, api, path) {
    const atMs = performance.now();
    const answer = await relay(request, body, this.apis.get(api) + path);
    const token = request.headers.authorization?.split(' ')[1];
    if (answer.status === 200) this.calls.set(`${JSON.parse(answer.body).name} at ${api}`, { atMs, token });
    return answer;
  }
}
