import { invalidToken, unavailable } from '../errors.js';
import type { Issuer } from '../issuer/issuer.js';
import type { IssuerOptions, Shared } from '../options.js';
import { type Verified, verified } from './verified.js';

const MAX_CONCURRENT = 256;

/** RFC 7662. Requests that carry the same token share one call. */
export function opaqueVerifier(
  issuer: Issuer,
  { clientId, clientSecret, cacheSeconds = 30 }: NonNullable<IssuerOptions['introspection']>,
  shared: Shared,
): (token: string) => Promise<Verified> {
  const authorization = `Basic ${btoa(`${encodeURIComponent(clientId)}:${encodeURIComponent(clientSecret)}`)}`;
  const pending = new Map<string, Promise<Verified>>();

  async function introspect(token: string): Promise<Verified> {
    const loaded = await issuer.ready();
    const url = loaded.endpoints.introspection;
    if (!url) throw unavailable('The issuer has no introspection endpoint');
    const { status, body } = await issuer.connection
      .request(url, { method: 'POST', headers: { authorization }, body: new URLSearchParams({ token }) })
      .catch((cause: unknown) => {
        throw unavailable('The token cannot be checked, because its issuer is unreachable', cause);
      });
    if (status !== 200) throw unavailable(`The token cannot be checked: introspection answered ${status}`);
    const nowMs = shared.now();
    if (
      body.active !== true ||
      typeof body.exp !== 'number' ||
      body.exp + shared.clockToleranceSeconds <= nowMs / 1000
    ) {
      throw invalidToken('The token is unknown, expired or revoked');
    }
    const times = { untilMs: body.exp * 1000, cachedUntilMs: shared.monotonicMs() + cacheSeconds * 1000 };
    return verified(body, [], { token, issuer, loaded, keyEpoch: loaded.keys.epoch, ...times });
  }

  return async (token) => {
    if (!/^[\w~+/=-]{16,512}$/.test(token)) throw invalidToken('The token is malformed');
    let result = pending.get(token);
    if (!result) {
      if (pending.size >= MAX_CONCURRENT) throw unavailable('Too many tokens are waiting to be checked');
      result = introspect(token).finally(() => pending.delete(token));
      pending.set(token, result);
    }
    return result;
  };
}
