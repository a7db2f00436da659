import { TOTP } from 'otpauth';
import { UserAgent } from './user-agent.js';

/** Signs in to the account page, in a new browser unless one is given. */
export async function openAccount(site, [username, password], agent = new UserAgent(site.url)) {
  await agent.open(`${site.url}/account`);
  await agent.submit({ username, password });
  return agent;
}

/** Opens the account page as far as its QR code. `confirm` sends a code, and gives the page that follows. */
export async function beginEnrolment(site, user, now = Date.now, browser = undefined) {
  const agent = await openAccount(site, user, browser);
  const secret = /id="key">(\w+)/.exec((await agent.follow('Set up')).text)[1];
  const code = (aheadMs = 0) => new TOTP({ secret }).generate({ timestamp: now() + aheadMs });
  return { agent, secret, code, confirm: (otp = code()) => agent.submit({ otp }) };
}

export const recoveryCodesOn = ({ text }) => text.match(/(?<=<code>)[\w-]+/g);
