import type { IncomingMessage } from 'node:http';
import {
  type Authenticator,
  createGuard,
  type Guard,
  GuardError,
  type GuardRequest,
  type Principal,
  principalFrom,
} from '@keyturn/guard';
import { addressReader } from '@keyturn/service/http/address';
import { basicCredentials } from '@keyturn/service/http/basic';
import type { Logger } from '@keyturn/service/logger';
import { invalid, messageOf } from '@keyturn/service/problem';
import type { AuthClient } from '../auth-client.js';
import { PREFIX, type Settings } from '../settings.js';
import { BasicCredentials } from './basic.js';
import { calledRequestReader } from './called-request.js';

/** Who every caller is in the mode `none`. */
export const DEVELOPER: Authenticator = {
  realm: 'development',
  authenticate: () => principalFrom({ sub: 'developer', user_name: 'developer' }),
};

export function guardFor(settings: Settings, logger: Logger): Guard {
  const {
    issuer,
    audience,
    clientId,
    clientSecret,
    legacySecret,
    legacyPem,
    roleHierarchy,
    preset,
    authoritiesClaim,
    authorityPrefix,
    usernameClaim,
  } = settings;
  if (!audience)
    throw invalid(
      `${PREFIX}AUDIENCE is required: the name that tokens for this API have in aud. To try it out, use --demo`,
    );
  const own = {
    issuer,
    audience,
    internalUrl: settings.issuerUrl,
    introspection: clientId && clientSecret ? { clientId, clientSecret } : undefined,
    legacyKey: legacySecret ? { secret: legacySecret } : legacyPem ? { pem: legacyPem } : undefined,
    ...{ preset, authoritiesClaim, authorityPrefix, usernameClaim },
  };
  try {
    return createGuard({
      issuers: [own, ...settings.otherIssuers].map((options) => ({ ...options, roleHierarchy })),
      headers: settings.tokenHeaders,
      queryParameter: settings.queryToken,
      maxTokenLength: settings.maxTokenLength,
      proofMaxAgeSeconds: settings.proofMaxAge / 1000,
      maxRememberedProofs: settings.maxRememberedProofs,
      maxStaleSeconds: settings.maxStale / 1000,
      onError: (err) => logger.warn({ err }, 'an issuer is unreachable; retrying'),
    });
  } catch (error) {
    throw invalid(error instanceof TypeError ? messageOf(error) : `${PREFIX}LEGACY_PEM is not a PEM key`);
  }
}

/** Tries the modes in order. The first kind of credential that the request has decides. */
export function authenticatorFor(settings: Settings, guard: Guard, auth: AuthClient): Authenticator {
  const asCalled = calledRequestReader(settings);
  const byToken: Authenticator['authenticate'] = (request) =>
    guard.authenticate(request.headers.dpop === undefined ? request : asCalled(request as IncomingMessage));
  if (!settings.modes.includes('basic')) return { realm: guard.realm, authenticate: byToken };
  const basic = new BasicCredentials(guard, auth, settings.basicScopes);
  const addressOf = addressReader(settings.trustedProxies);
  const isMissing = (error: unknown): boolean => error instanceof GuardError && error.code === 'unauthorized';
  const byBasic = (request: GuardRequest): Promise<Principal> => {
    const { authorization } = (request as IncomingMessage).headers;
    const given = basicCredentials(authorization);
    if (!given) throw new GuardError('unauthorized', 'Full authentication is required to access this resource');
    return basic.authenticate(given.name, given.secret, addressOf(request as IncomingMessage));
  };
  const [first = byBasic, second] = settings.modes.map((mode) => (mode === 'basic' ? byBasic : byToken));
  return {
    realm: guard.realm,
    authenticate(request) {
      try {
        return first(request);
      } catch (error) {
        if (second && isMissing(error)) return second(request);
        throw error;
      }
    },
  };
}
