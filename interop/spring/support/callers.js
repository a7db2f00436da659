import { send } from '../../../e2e/support/http.js';
import { UserAgent } from '../../../e2e/support/user-agent.js';
import { credentialsOf, passwordOf, REFRESH_AHEAD_SECONDS, SMS_CODE } from './old-data.js';

export const bySms = (phone, code = SMS_CODE) => ({ grant_type: 'sms', phone, code });
export const byPassword = (username) => ({ grant_type: 'password', username, password: passwordOf(username) });

/** An app that is not Java. With `keepsToken`, it uses each access token to its last moment. */
export class Device {
  #expiresAtMs = 0;
  #turn = Promise.resolve();

  constructor({ issuer, proxy }, name, { keepsToken = false } = {}) {
    Object.assign(this, { issuer, proxy, name, keepsToken });
  }

  async signIn(form) {
    const askedAtMs = Date.now();
    const { status, body, text } = await send(`${this.issuer}/oauth/token`, { form, auth: credentialsOf('app') });
    if (status !== 200 || body.tenant !== 'acme') throw new Error(`${form.grant_type} answered ${status} ${text}`);
    this.tokens = body;
    // `exp` is rounded down to a second.
    this.#expiresAtMs = askedAtMs + (body.expires_in - 1) * 1000;
    return this;
  }

  /** A refresh at Spring deletes the stored access token, so it must not overlap a call. */
  #inTurn(work) {
    const result = this.#turn.then(work);
    this.#turn = result.catch(() => {});
    return result;
  }

  #refresh() {
    return this.signIn({ grant_type: 'refresh_token', refresh_token: this.tokens.refresh_token });
  }

  refresh() {
    return this.#inTurn(() => this.#refresh());
  }

  call(api) {
    const get = () => send(`${this.proxy.url}/apis/${api}/whoami`, { bearer: this.tokens.access_token });
    const isDue = () => Date.now() >= this.#expiresAtMs - (this.keepsToken ? 0 : (REFRESH_AHEAD_SECONDS - 1) * 1000);
    return this.#inTurn(async () => {
      if (isDue()) await this.#refresh();
      const answer = await get();
      const hasExpiredOnTheWay = answer.status === 401 && Date.now() >= this.#expiresAtMs;
      return hasExpiredOnTheWay ? this.#refresh().then(get) : answer;
    });
  }
}

/** Opens a page of a web app in a new browser, and types the user's password at the server that it leads to. */
export async function signInAt(page, issuer, username) {
  const [atApp, atServer] = [page, issuer].map((url) => new UserAgent(new URL(url).origin));
  await atServer.open((await atApp.open(page)).leftTo);
  const back = await atServer.submit({ username, password: passwordOf(username) });
  if (!back.leftTo) throw new Error(`Signing in ended at ${back.status} ${back.text}`);
  return { browser: atApp, page: await atApp.open(back.leftTo) };
}

/** `OAuth2RestTemplate` with each of its grants, in the app at `clientsUrl`. */
export const templates = ({ clientsUrl, issuer }) => ({
  client: () => ({ name: 'batch', call: (api) => send(`${clientsUrl}/client/${api}`) }),
  password: (name) => ({ name, call: (api) => send(`${clientsUrl}/password/${name}/${api}`) }),
  async code(name) {
    const { browser } = await signInAt(`${clientsUrl}/code/check-token`, issuer, name);
    return {
      name,
      async call(api) {
        const page = await browser.open(`${clientsUrl}/code/${api}`);
        return page.leftTo ? { status: 302, text: 'sent to sign in again' } : page;
      },
    };
  },
});
