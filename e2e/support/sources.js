import { decodeJwt } from 'jose';
import { startWithClock } from './in-process.js';
import { OLD_SECRET } from './old-tokens.js';
import { Site } from './site.js';

export const claimsIn = ({ access_token }) => decodeJwt(access_token);
export const reasonOf = ({ status, body }) => `${status} ${body.error_description}`;

export const importOldKey = (site) => site.cli('keys import-legacy --secret-stdin', { input: OLD_SECRET });

/** A server in this process with these sources and then the database. Its services are `site.server`. */
export async function siteWith(scope, signIn, { settings, apiSettings, prepare, ...options } = {}) {
  const all = { signIn: [...signIn, { type: 'database' }], ...settings };
  const site = await Site.create(scope, { settings: all, apiSettings });
  await prepare?.(site);
  site.server = await startWithClock(site, options);
  return site;
}
