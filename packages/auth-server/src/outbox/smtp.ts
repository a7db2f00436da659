import type { Transporter } from 'nodemailer';
import type { Attempt } from './outbox.js';

const TIMEOUTS = { connectionTimeout: 10_000, greetingTimeout: 10_000 };
/** A server may scan a message for long before it says that it has it, and giving up then sends it twice. */
export const ATTEMPT_MS = 120_000;
const PROBE_MS = 15_000;
const REFUSED_RECIPIENT_MS = 3_600_000;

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
function failureOf(
  { code = 'no code', command, message, response, responseCode }: SmtpError,
  ageMs: number,
): Attempt & { cause: string } {
  if (!responseCode) {
    const detail = response ? code : `${code}: ${message.trim().slice(0, 200)}`;
    return { outcome: 'failed', cause: `The mail server cannot be used (${detail})` };
  }
  const [, status = ''] = /^\d{3}[ -]([245]\.\d{1,3}\.\d{1,3})\b/.exec(response ?? '') ?? [];
  // RFC 3463: 5.1.x is a mailbox that does not exist, and 5.7.x a matter of policy, which the operator can mend.
  const isRecipientRefused = command === 'RCPT TO' && responseCode >= 550 && !status.startsWith('5.7.');
  const isFinal = isRecipientRefused && (/^5\.1\.([1236]|10)$/.test(status) || ageMs > REFUSED_RECIPIENT_MS);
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

  async #connected(
    use: (transport: Transporter) => Promise<unknown>,
    { ageMs = 0, withinMs = ATTEMPT_MS },
  ): Promise<Attempt> {
    const { createTransport } = await import('nodemailer');
    const transport = createTransport({
      url: this.url,
      ...TIMEOUTS,
      socketTimeout: withinMs,
      disableFileAccess: true,
      disableUrlAccess: true,
    });
    let timer: NodeJS.Timeout | undefined;
    const deadline = new Promise<Attempt>((resolve) => {
      const cause = `The mail server did not finish within ${withinMs / 1000} s`;
      timer = setTimeout(resolve, withinMs, { outcome: 'failed', cause });
    });
    try {
      return await Promise.race([
        use(transport).then(
          (): Attempt => ({ outcome: 'delivered' }),
          (error) => failureOf(error, ageMs),
        ),
        deadline,
      ]);
    } finally {
      clearTimeout(timer);
      transport.close();
    }
  }

  /** `ageMs` is how long the mail has been waiting. */
  send({ to, ...content }: Mail, ageMs: number): Promise<Attempt> {
    const { from, brandName } = this;
    return this.#connected(
      (transport) =>
        transport.sendMail({
          from: from.includes('<') ? from : { name: brandName, address: from },
          // As an object, because a string would be read as a list of addresses.
          to: { name: '', address: to },
          // RFC 3834 §5: no out-of-office reply, which would quote the link.
          headers: { 'Auto-Submitted': 'auto-generated' },
          ...content,
        }),
      { ageMs },
    );
  }

  /** Connects and authenticates, and sends nothing. Returns what is wrong. */
  async probe(): Promise<string | undefined> {
    const attempt = await this.#connected((transport) => transport.verify(), { withinMs: PROBE_MS });
    return attempt.outcome === 'failed' ? attempt.cause : undefined;
  }
}
