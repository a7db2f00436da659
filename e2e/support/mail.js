import { once } from 'node:events';
import { buffer } from 'node:stream/consumers';
import { simpleParser } from 'mailparser';
import { SMTPServer } from 'smtp-server';
import { freePort, until } from './processes.js';

export const tokenIn = (link) => new URL(link).searchParams.get('token');

/** A real SMTP server on loopback, which keeps what it is sent. `options` are smtp-server's. */
export async function startMailServer(scope, options = {}) {
  const port = await freePort();
  const unread = [];
  let server;

  async function onData(stream, { envelope }, done) {
    const raw = await buffer(stream);
    const mail = await simpleParser(raw);
    const recipients = envelope.rcptTo.map(({ address }) => address);
    unread.push({ ...mail, raw: raw.toString(), recipients, link: /^http\S+$/m.exec(mail.text)?.[0] });
    done();
  }

  const mailServer = {
    settings: { mailUrl: `smtp://127.0.0.1:${port}`, mailFrom: 'accounts@example.org' },
    async start() {
      const plain = { authOptional: true, disabledCommands: ['STARTTLS'], disableReverseLookup: true, closeTimeout: 1 };
      server = new SMTPServer({ ...plain, onData, ...options }).on('error', () => {});
      await once(server.listen(port, '127.0.0.1'), 'listening');
    },
    stop: () => new Promise((resolve) => server.close(resolve)),
    /** Removes and gives what has come for this address so far. */
    take(address) {
      const taken = unread.filter(({ recipients }) => recipients.includes(address));
      for (const mail of taken) unread.splice(unread.indexOf(mail), 1);
      return taken;
    },
    /** Waits for a mail to this address with such a subject, and removes it. */
    async next(address, subject) {
      const fits = (mail) => mail.recipients.includes(address) && subject.test(mail.subject);
      const mail = await until(() => unread.find(fits), `a mail to ${address} about ${subject}`, 20_000);
      return unread.splice(unread.indexOf(mail), 1)[0];
    },
  };
  await mailServer.start();
  scope.defer(mailServer.stop);
  return mailServer;
}
