import { createSecretKey, randomUUID } from 'node:crypto';
import { SignJWT } from 'jose';
import { DAY } from './in-process.js';

export const OLD_SECRET = '123';
export const OLD_KEY = createSecretKey(OLD_SECRET);

/** A token as Spring Security OAuth writes it. With `ati` it is a refresh token. */
export function oldToken(claims, key = OLD_KEY) {
  const usual = {
    aud: ['catalog-api'],
    user_name: 'reader',
    scope: ['read'],
    authorities: ['ROLE_USER', 'ROLE_FORGOTTEN'],
    client_id: 'mobile-app',
  };
  return new SignJWT({ ...usual, exp: Math.floor((Date.now() + 40 * DAY) / 1000), jti: randomUUID(), ...claims })
    .setProtectedHeader({ alg: key.type === 'secret' ? 'HS256' : 'RS256', typ: 'JWT' })
    .sign(key);
}

export const oldRefresh = async (claims, key) => ({
  refresh_token: await oldToken({ ati: randomUUID(), ...claims }, key),
});
