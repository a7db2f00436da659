import { TOTP } from 'otpauth';
import { UserAgent } from './user-agent.js';

/** Opens the account page as far as its QR code. `confirm` sends a code, and gives the page that follows. */
export async function beginEnrolment(site, [username, password], now = Date.now) {
  const agent = new UserAgent(site.url);
  await agent.open(`${site.url}/account`);
  const secret = /id="key">(\w+)/.exec((await agent.submit({ username, password })).text)[1];
  const code = (aheadMs = 0) => new TOTP({ secret }).generate({ timestamp: now() + aheadMs });
  return { secret, code, confirm: (otp = code()) => agent.submit({ otp }) };
}

export const recoveryCodesOn = ({ text }) => text.match(/(?<=<code>)[\w-]+/g);
