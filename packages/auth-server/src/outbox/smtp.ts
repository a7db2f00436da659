import type { Transporter } from 'nodemailer';
import type { Attempt } from './outbox.js';

/** An attempt must end within the outbox's lease. */
const TIMEOUTS = { connectionTimeout: 10_000, greetingTimeout: 10_000, socketTimeout: 15_000 };
const ATTEMPT_MS = 25_000;

export interface Mail {
  to: string;
  subject: string;
  text: string;
  html: string;
}

interface SmtpError extends Error {
  code?: string;
  command?: string;
  response?: string;
  responseCode?: number;
}

/** The server's own words are left out: they may quote the address, the message or the credentials. */
function failureOf({
  code = 'no code',
  command,
  message,
  response,
  responseCode,
}: SmtpError): Attempt & { cause: string } {
  if (!responseCode) {
    const detail = response ? code : `${code}: ${message.slice(0, 200)}`;
    return { outcome: 'failed', cause: `The mail server cannot be used (${detail})` };
  }
  const [, status = ''] = /^\d{3}[ -]([245]\.\d{1,3}\.\d{1,3})\b/.exec(response ?? '') ?? [];
  // RFC 3463 §3.2: the mailbox does not exist. Any other refusal may be a mistake in the set-up, which can be mended.
  const isFinal = command === 'RCPT TO' && /^5\.1\.([1236]|10)$/.test(status);
  const step = /^[A-Z]+( (TO|FROM))?/.exec(command ?? '')?.[0];
  return {
    outcome: 'failed',
    cause: `The mail server answered ${`${responseCode} ${status}`.trim()} to ${step}`,
    isFinal,
  };
}

export class Smtp {
  constructor(
    private readonly url: string,
    private readonly from: string,
    private readonly brandName: string,
  ) {}

  async #connected(use: (transport: Transporter) => Promise<unknown>): Promise<Attempt> {
    const { createTransport } = await import('nodemailer');
    const transport = createTransport({ url: this.url, ...TIMEOUTS, disableFileAccess: true, disableUrlAccess: true });
    let timer: NodeJS.Timeout | undefined;
    const deadline = new Promise<Attempt>((resolve) => {
      const cause = `The mail server did not finish within ${ATTEMPT_MS / 1000} s`;
      timer = setTimeout(resolve, ATTEMPT_MS, { outcome: 'failed', cause });
    });
    try {
      return await Promise.race([use(transport).then((): Attempt => ({ outcome: 'delivered' }), failureOf), deadline]);
    } finally {
      clearTimeout(timer);
      transport.close();
    }
  }

  send({ to, ...content }: Mail): Promise<Attempt> {
    const { from, brandName } = this;
    return this.#connected((transport) =>
      transport.sendMail({
        from: from.includes('<') ? from : { name: brandName, address: from },
        // As an object, because a string would be read as a list of addresses.
        to: { name: '', address: to },
        // RFC 3834 §5: no out-of-office reply, which would quote the link.
        headers: { 'Auto-Submitted': 'auto-generated' },
        ...content,
      }),
    );
  }

  /** Connects and authenticates, and sends nothing. Returns what is wrong. */
  async probe(): Promise<string | undefined> {
    const attempt = await this.#connected((transport) => transport.verify());
    return attempt.outcome === 'failed' ? attempt.cause : undefined;
  }
}
