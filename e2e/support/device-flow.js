import { UserAgent } from './user-agent.js';

/** For `Site#addClient`. */
export const DEVICE_CLIENT = { grants: ['device_code', 'refresh_token'], public: true, firstParty: true };

/** The answer of a device authorization request that must succeed, with a function that polls once. */
export async function beginDevice(site, auth, form = { scope: 'openid read' }) {
  const { status, body, text } = await site.oauth('device_authorization', form, { auth });
  if (status !== 200) throw new Error(`The device authorization answered ${status}: ${text}`);
  const grant = { grant_type: 'urn:ietf:params:oauth:grant-type:device_code', device_code: body.device_code };
  return {
    ...body,
    poll: ({ form, ...options } = {}) => site.oauth('token', { ...grant, ...form }, { auth, ...options }),
  };
}

/** Opens the device's link, and signs in if it asks who it is. The browser is left at the consent page. */
export async function atConsent(
  site,
  device,
  { agent = new UserAgent(site.url), user = ['john.doe', 'jwtpass'] } = {},
) {
  const page = await agent.open(device.verification_uri_complete);
  if (page.text.includes('name="password"')) await agent.submit({ username: user[0], password: user[1] });
  if (!agent.page.text.includes('Allow access?')) throw new Error(`The device flow ended at ${agent.page.text}`);
  return agent;
}

export async function approve(site, device, options) {
  const agent = await atConsent(site, device, options);
  const { text } = await agent.submit({ consent: 'allow' });
  if (!text.includes('Device approved')) throw new Error(`The device flow ended at ${text}`);
  return agent;
}
