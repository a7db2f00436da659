import { randomBytes } from 'node:crypto';
import { send } from './http.js';
import { startWithClock } from './in-process.js';
import { startMailServer, tokenIn } from './mail.js';
import { Site } from './site.js';

export const NEW_PASSWORD = 'a brand new password';
export const newAddress = () => `person-${randomBytes(4).toString('hex')}@example.org`;

/** A server in this process that has a mail server, and what the tests of mailed links share. */
export async function startMailSite(scope, { settings, smtp, sources, ...database } = {}) {
  const mail = await startMailServer(scope, smtp);
  const generous = { mailRequestsPerHour: 10_000, registrationsPerHour: 10_000 };
  const site = await Site.create(scope, { ...database, settings: { ...mail.settings, ...generous, ...settings } });
  const server = await startWithClock(site, { sources });
  const post = (path, json, options) => send(`${site.url}/account/${path}`, { json, ...options });

  /** All that has been mailed to this address since it was last looked at, once the outbox has done what it can. */
  async function inbox(address) {
    await server.outbox.deliverDue();
    return mail.take(address);
  }

  return {
    site,
    server,
    mail,
    post,
    inbox,
    subjectsAt: async (address) => (await inbox(address)).map(({ subject }) => subject).sort(),
    reset: (token, newPassword = NEW_PASSWORD) => post('reset', { token, newPassword }),
    /** With a verified address, unless `fields` say otherwise. */
    async addPerson(fields) {
      const email = fields?.email ?? newAddress();
      const user = await site.addUser({ email, emailVerified: true, ...fields });
      return { user, username: user[0], password: user[1], email, path: `/users/${encodeURIComponent(user[0])}` };
    },
    async resetToken({ username, email }) {
      await post('forgot', { username });
      return tokenIn((await inbox(email)).find(({ subject }) => subject.startsWith('Reset')).link);
    },
  };
}
