import { HttpError } from '@keyturn/service/http/errors';
import { unavailable } from '@keyturn/service/problem';
import { z } from 'zod';
import { PREFIX, type Settings } from './settings.js';

const TIMEOUT_MS = 8000;

const tokenAnswer = z.object({ access_token: z.string().optional(), error: z.string().optional() });
const usersPage = z.object({
  items: z.array(
    z.object({
      id: z.string(),
      username: z.string(),
      firstName: z.string().nullable(),
      lastName: z.string().nullable(),
      roles: z.array(z.object({ id: z.number(), name: z.string(), description: z.string() })),
    }),
  ),
  next: z.string().nullable(),
});

export type DirectoryUser = z.output<typeof usersPage>['items'][number];

/** This server as a client of the authorization server. */
export class AuthClient {
  #ownToken: Promise<string> | undefined;

  constructor(private readonly settings: Settings) {}

  async #request(path: string, init: RequestInit): Promise<{ response: Response; body: unknown }> {
    const { issuer, issuerUrl = issuer } = this.settings;
    try {
      const response = await fetch(issuerUrl.replace(/\/$/, '') + path, {
        ...init,
        // With 'error', Node's fetch can lose the signal to the garbage collector, and wait on a stalled body.
        redirect: 'manual',
        signal: AbortSignal.timeout(TIMEOUT_MS),
      });
      if (response.status >= 300 && response.status < 400) throw new Error('It answered with a redirect');
      return { response, body: await response.json() };
    } catch (cause) {
      throw unavailable('The authorization server is unavailable', cause);
    }
  }

  /** The access token, or nothing if the user is refused. `address` is the user's, for the throttle. */
  async grant(parameters: Record<string, string>, address?: string): Promise<string | undefined> {
    const { clientId, clientSecret } = this.settings;
    if (!clientId || !clientSecret) throw unavailable(`This route needs ${PREFIX}CLIENT_ID and ${PREFIX}CLIENT_SECRET`);
    const body = new URLSearchParams({ ...parameters, client_id: clientId, client_secret: clientSecret });
    const answer = await this.#request('/oauth/token', {
      method: 'POST',
      body,
      headers: address ? { 'x-forwarded-for': address } : {},
    });
    const { access_token, error = '' } = tokenAnswer.safeParse(answer.body).data ?? {};
    const { status, headers } = answer.response;
    if (
      access_token ||
      ['invalid_grant', 'mfa_required', 'password_change_required', 'invalid_request'].includes(error)
    )
      return access_token;
    if (status === 429)
      throw new HttpError(429, error, 'Too many attempts; try again later', {
        'Retry-After': headers.get('retry-after') ?? '1',
      });
    throw unavailable(`The authorization server answered ${status} ${error}`);
  }

  #token(): Promise<string> {
    this.#ownToken ??= this.grant({ grant_type: 'client_credentials', scope: 'keyturn:users.read' }).then(
      (token) => token ?? '',
      (error: unknown) => {
        this.#ownToken = undefined;
        throw error;
      },
    );
    return this.#ownToken;
  }

  async #admin(path: string, isRetry = false): Promise<unknown> {
    const { response, body } = await this.#request(path, {
      headers: { authorization: `Bearer ${await this.#token()}` },
    });
    if (response.ok) return body;
    this.#ownToken = undefined;
    // The token has expired, or its key has been revoked.
    if (response.status === 401 && !isRetry) return this.#admin(path, true);
    throw unavailable(`The admin API answered ${response.status}`);
  }

  async users(): Promise<DirectoryUser[]> {
    const users: DirectoryUser[] = [];
    for (let after: string | null = ''; after !== null; ) {
      const page = usersPage.parse(await this.#admin(`/admin/users?${new URLSearchParams({ limit: '1000', after })}`));
      users.push(...page.items);
      after = page.next;
    }
    return users;
  }
}
