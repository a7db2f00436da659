import { isIP } from 'node:net';
import { Client, ResultCodeError } from 'ldapts';
import type { LdapSettings } from '../../settings.js';

/** RFC 4511 §4.1.10 */
const REFERRAL = 10;

/** A connection of its own for each use, so there is none to go stale and no bind to leak into the next. */
export async function connected<Result>(
  { url, startTls, timeout }: LdapSettings,
  ca: Buffer | undefined,
  work: (client: Client) => Promise<Result>,
): Promise<Result> {
  const { hostname, protocol } = new URL(url);
  const host = hostname.replace(/^\[|\]$/g, '');
  const tlsOptions = { ca, host, servername: isIP(host) ? undefined : host };
  const client = new Client({
    url,
    timeout,
    connectTimeout: timeout,
    ...(protocol === 'ldaps:' && { tlsOptions }),
  });
  let timer: NodeJS.Timeout | undefined;
  const deadline = new Promise<never>((_, reject) => {
    timer = setTimeout(() => reject(new Error('The directory did not answer in time')), timeout);
  });
  const run = async (): Promise<Result> => {
    if (startTls) await client.startTLS(tlsOptions);
    return work(client);
  };
  try {
    return await Promise.race([run(), deadline]);
  } catch (error) {
    if (!(error instanceof ResultCodeError && error.code === REFERRAL)) throw error;
    throw new Error('The directory refers to another server, and referrals are not followed; set url to that server');
  } finally {
    clearTimeout(timer);
    client.unbind().catch(() => {});
  }
}
