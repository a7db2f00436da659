import { readFileSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import { buffer } from 'node:stream/consumers';
import { makeCertificate } from './certificates.js';
import { send } from './http.js';
import { sleep } from './processes.js';

const LATENCY_MS = 150;

/** Stands between a browser and `proxy.target`, adds latency to all but stylesheets and scripts, and may end TLS. */
export async function startSlowProxy(scope, { tls }) {
  let trap;
  const proxy = {
    /** Keeps the next answer for such an address back. Resolves, once the server has given it, to what lets it go. */
    hold: (pattern) =>
      new Promise((caught) => {
        trap = { pattern, caught };
      }),
  };

  async function forward(request, response) {
    const { method, headers, url } = request;
    const body = method === 'POST' ? await buffer(request) : undefined;
    const answer = await send(proxy.target + url, { method, headers, body });
    if (trap?.pattern.test(`${method} ${url}`)) {
      const { caught } = trap;
      trap = undefined;
      await new Promise(caught);
    }
    if (!/\.(css|js)$/.test(url)) await sleep(LATENCY_MS);
    response.writeHead(answer.status, answer.headers).end(answer.text);
  }

  const handle = (request, response) => forward(request, response).catch(() => response.destroy());
  const files = tls && (await makeCertificate(scope.directory()));
  const server = tls
    ? https.createServer({ cert: files.ca, key: readFileSync(files.keyFile) }, handle)
    : http.createServer(handle);
  const url = await scope.listen(server);
  return Object.assign(proxy, { url: tls ? url.replace('http', 'https') : url });
}
