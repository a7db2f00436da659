import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import { createLocalJWKSet, jwtVerify } from 'jose';
import { send } from './http.js';

export const LOGOUT_EVENT = 'http://schemas.openid.net/event/backchannel-logout';

/**
 * The back-channel logout endpoints of any number of apps, each at the path of its client's id. `answers` has a handler
 * for each app that does not simply answer 200.
 */
export async function startLogoutReceiver(site) {
  const requests = [];
  const answers = new Map();
  const url = await site.scope.listen(
    createServer(async (request, response) => {
      const { method, headers } = request;
      const clientId = request.url.slice(1);
      requests.push({ clientId, method, headers, token: new URLSearchParams(await text(request)).get('logout_token') });
      (answers.get(clientId) ?? (() => response.end()))(response);
    }),
  );
  const requestsTo = (clientId) => requests.filter((request) => request.clientId === clientId);
  return {
    answers,
    requestsTo,
    uriOf: (clientId) => `${url}/${clientId}`,
    /** The claims of the tokens that this app has been sent. Throws if one does not pass against the present JWKS. */
    async logoutsOf(clientId) {
      const { jwks_uri } = (await send(`${site.url}/.well-known/openid-configuration`)).body;
      const keys = createLocalJWKSet((await send(jwks_uri)).body);
      // Tests move the server's clock.
      const options = { issuer: site.url, audience: clientId, typ: 'logout+jwt', clockTolerance: '1 year' };
      return Promise.all(
        requestsTo(clientId).map(async ({ token }) => (await jwtVerify(token, keys, options)).payload),
      );
    },
  };
}
