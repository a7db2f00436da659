import { discoveryDocument, PATHS } from '../../packages/auth-server/dist/oauth/discovery.js';
import { introspect } from '../../packages/auth-server/dist/oauth/token-status.js';

export const ISSUER = 'http://127.0.0.1:9000';

const answer = (body, headers = {}) => ({
  status: 200,
  headers: new Headers(headers),
  text: async () => (typeof body === 'string' ? body : JSON.stringify(body)),
});

/** A real guard, whose requests reach a server's parts. Its long poll is answered only when `answerFeed` says. */
export class ConnectedGuard {
  /** The tokens that it has been seen to refuse, and when. */
  refused = new Map();
  #parked = deferred();

  constructor(createGuard, now, server) {
    this.server = server;
    this.guard = createGuard({
      issuer: ISSUER,
      audience: 'api',
      introspection: { clientId: 'api', clientSecret: 'unused' },
      maxStaleSeconds: 1e9,
      now,
      fetch: (url, init) => this.#fetch(new URL(url), init),
      onError: (error) => this.#parked.reject(error),
    });
  }

  async #fetch({ pathname, searchParams }, { body }) {
    const { keys, clients, feed } = this.server();
    if (pathname === PATHS.jwks) return answer(keys.published.jwks.body, { etag: keys.published.jwks.etag });
    if (pathname === PATHS.introspect)
      return answer(
        await introspect(this.server(), { client: clients.get('api'), parameters: Object.fromEntries(body) }),
      );
    if (pathname !== PATHS.revocations) return answer(discoveryDocument({ issuer: ISSUER }, keys.published, []));
    const { cursor, keys: etag, wait } = Object.fromEntries(searchParams);
    const request = { cursor: cursor ? Number(cursor) : undefined, keys: etag, waitMs: 0 };
    if (wait === '0') return answer(await feed.read(request));
    // The guard's timeout runs on the real clock, which means nothing here.
    return new Promise((resolve) => this.#parked.resolve({ request, resolve }));
  }

  /** As a server would, it leaves the guard waiting while there is no news, until the wait is over. */
  async answerFeed(isWaitOver) {
    const { request, resolve } = await this.#parked.promise;
    const page = await this.server().feed.read(request);
    const hasNews = page.entries.length > 0 || page.cursor !== String(request.cursor) || page.keys !== request.keys;
    if (!hasNews && !isWaitOver) return;
    this.#parked = deferred();
    resolve(answer(page));
  }

  /** The guard has taken in its last answer, and asked again. */
  get caughtUp() {
    return this.#parked.promise;
  }
}

function deferred() {
  const parts = {};
  parts.promise = new Promise((resolve, reject) => Object.assign(parts, { resolve, reject }));
  parts.promise.catch(() => {});
  return parts;
}
