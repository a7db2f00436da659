import { randomUUID } from 'node:crypto';
import { createServer } from 'node:http';
import { SignJWT } from 'jose';
import { newKey } from '../../packages/guard/test/fake-issuer.js';

export const inSeconds = (seconds) => Math.floor(Date.now() / 1000) + seconds;

/** An issuer whose feed does what a test tells it to. The fields are the script. */
export class ScriptedIssuer {
  log = [];
  pageSize = 1000;
  /** Added to each answer of the feed. */
  fields = {};
  metadata = {};
  /** By path: what answers there instead. */
  faults = {};
  /** The queries that the feed was sent. */
  asked = [];
  keyFetches = 0;
  #waiting = new Set();

  static async start(scope, script) {
    const issuer = Object.assign(new ScriptedIssuer(), { keys: [await newKey('ES256')] }, script);
    issuer.address = await scope.listen(createServer((request, response) => issuer.#handle(request, response)));
    issuer.url ??= issuer.address;
    return issuer;
  }

  get etag() {
    return `"${this.keys.map(({ kid }) => kid).join('+')}"`;
  }

  /** Changes the script, and answers the requests that are being held. */
  change(script) {
    Object.assign(this, script);
    for (const wake of this.#waiting) wake();
  }

  revoke(id, expiresAt = inSeconds(3600)) {
    this.change({ log: [...this.log, [id, expiresAt]] });
  }

  sign(claims, { key = this.keys[0], ...header } = {}) {
    const usual = { iss: this.url, aud: ['api'], exp: inSeconds(600), jti: randomUUID(), sub: 'app', client_id: 'app' };
    return new SignJWT({ ...usual, ...claims })
      .setProtectedHeader({ alg: key.alg, kid: key.kid, typ: 'JWT', ...header })
      .sign(key.privateKey, { crit: { unheard: true } });
  }

  async #handle(request, response) {
    const { pathname, searchParams } = new URL(request.url, this.address);
    const query = Object.fromEntries(searchParams);
    if (pathname === '/feed') await this.#hold(query);
    const fault = this.faults[pathname] ?? this.faults['*'];
    if (fault) return fault(response);
    if (pathname === '/feed') return response.end(JSON.stringify(this.#page(query)));
    if (pathname === '/jwks') {
      this.keyFetches++;
      return response.setHeader('etag', this.etag).end(JSON.stringify({ keys: this.keys.map(({ jwk }) => jwk) }));
    }
    const endpoints = { jwks_uri: `${this.url}/jwks`, revocation_feed_endpoint: `${this.url}/feed` };
    response.end(JSON.stringify({ issuer: this.url, ...endpoints, ...this.metadata }));
  }

  async #hold(query) {
    this.asked.push(query);
    const hasNews = query.cursor !== `${this.log.length}` || query.keys !== this.etag;
    if (hasNews || this.fields.busy || this.faults['/feed'] || this.faults['*']) return;
    await new Promise((resolve) => {
      this.#waiting.add(resolve);
      setTimeout(resolve, query.wait * 1000).unref();
    });
  }

  #page({ cursor }) {
    const from = Number(cursor) <= this.log.length ? Number(cursor) : 0;
    const entries = this.log.slice(from, from + this.pageSize);
    const end = from + entries.length;
    return {
      entries,
      cursor: `${end}`,
      more: end < this.log.length,
      keys: this.etag,
      time: inSeconds(0),
      ...this.fields,
    };
  }
}

export const down = (response) => response.writeHead(503).end();
